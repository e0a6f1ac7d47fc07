/* LHD (Beckmann, Chen and Cidon, NSDI 2018): learns at which ages pages of each class are hit or evicted. Of a
 * sample, the page that promises the fewest hits for the time that it will yet stay goes. A page's class is how
 * long it waited for its last hit. Ages are counted in uses, on a logarithmic scale, so they need no tuning. */
#include "policy.h"

enum { UC_LHD_USED_AT, UC_LHD_CLASS }; /* an entry's data */
enum { UC_LHD_EXPLORERS }; /* pages that stay whatever their score, so that great ages are seen too */
enum {
    UC_LHD_CLASSES = 8,
    UC_LHD_STEP_BITS = 2,
    UC_LHD_STEPS = 1 << UC_LHD_STEP_BITS, /* ages to an octave */
    UC_LHD_AGES = 40 * UC_LHD_STEPS,
    UC_LHD_SAMPLE = 64,
    UC_LHD_EXPLORER_SHARE = 100,
    UC_LHD_EXPLORED_CAPACITIES = 64,
    UC_LHD_SHORTEST_LESSON = 1024, /* uses between two lessons; otherwise the capacity */
};
static const double uc_lhd_decay = 0.9;

typedef struct uc_lhd_age {
    double hits, evictions, density;
} uc_lhd_age;

typedef struct uc_lhd {
    uint64_t learnt_at;
    uc_lhd_age ages[UC_LHD_CLASSES][UC_LHD_AGES];
} uc_lhd;

static uint64_t uc_lhd_octave(uint64_t value)
{
    return (uint64_t)(63 - __builtin_clzll(value | 1));
}

static uc_lhd_age *uc_lhd_age_of(const ucache_toolkit *kit, const ucache_entry *entry)
{
    const uint64_t age = kit->now - entry->data[UC_LHD_USED_AT] + UC_LHD_STEPS;
    const uint64_t shift = uc_lhd_octave(age) - UC_LHD_STEP_BITS;
    const uint64_t index = shift * UC_LHD_STEPS + (age >> shift) % UC_LHD_STEPS;
    return &((uc_lhd *)kit->state)->ages[entry->data[UC_LHD_CLASS]][uc_min(index, UC_LHD_AGES - 1)];
}

static void uc_lhd_learn(uc_lhd_age *ages)
{
    double hits = 0, lives = 0, time = 0; /* of the pages that reached the age in hand */
    for (size_t i = UC_LHD_AGES; i-- > 0;) {
        const double width = (double)(UINT64_C(1) << i / UC_LHD_STEPS),
                     ended = ages[i].hits + ages[i].evictions;
        time += (lives + ended / 2) * width;
        lives += ended;
        hits += ages[i].hits;
        ages[i].density = time > 0 ? hits / time : 0;
        ages[i].hits *= uc_lhd_decay;
        ages[i].evictions *= uc_lhd_decay;
    }
}

static void uc_lhd_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    uc_lhd *const lhd = kit->state;
    entry->data[UC_LHD_USED_AT] = kit->now;
    if (ucache_list_length(kit, UC_LHD_EXPLORERS) <= kit->capacity / UC_LHD_EXPLORER_SHARE)
        ucache_list_push_back(kit, UC_LHD_EXPLORERS, entry);
    if (kit->now - lhd->learnt_at < uc_max(kit->capacity, UC_LHD_SHORTEST_LESSON))
        return;
    lhd->learnt_at = kit->now;
    for (size_t i = 0; i < UC_LHD_CLASSES; i++)
        uc_lhd_learn(lhd->ages[i]);
}

/* Class 0 has had no hit. Each of the others waited four times as long as the next, from 16 capacities down. */
static void uc_lhd_hit(ucache_toolkit *kit, ucache_entry *entry)
{
    uc_lhd_age_of(kit, entry)->hits++;
    const uint64_t waited = kit->now - entry->data[UC_LHD_USED_AT];
    entry->data[UC_LHD_CLASS] = uc_min(1 + uc_lhd_octave(16 * kit->capacity / waited) / 2, UC_LHD_CLASSES - 1);
    ucache_list_remove(kit, entry);
    uc_lhd_insert(kit, entry);
}

/* Where no hit is to be expected, the oldest page goes. */
static double uc_lhd_score(ucache_toolkit *kit, ucache_entry *entry)
{
    const uint64_t age = kit->now - entry->data[UC_LHD_USED_AT];
    if (entry->list == UC_LHD_EXPLORERS && age < UC_LHD_EXPLORED_CAPACITIES * kit->capacity)
        return 2; /* no density is higher */
    const double density = uc_lhd_age_of(kit, entry)->density;
    return density > 0 ? density : -(double)age;
}

static ucache_entry *uc_lhd_choose(ucache_toolkit *kit)
{
    return ucache_sample_entries(kit, UC_LHD_SAMPLE, uc_lhd_score);
}

static void uc_lhd_evict(ucache_toolkit *kit, ucache_entry *entry, unsigned from)
{
    (void)from;
    uc_lhd_age_of(kit, entry)->evictions++;
}

UCACHE_RULES(uc_lhd_rules) = {.state_bytes = sizeof(uc_lhd),
                              .insert = uc_lhd_insert,
                              .hit = uc_lhd_hit,
                              .choose = uc_lhd_choose,
                              .evict = uc_lhd_evict};
