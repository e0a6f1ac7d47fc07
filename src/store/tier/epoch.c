/* Which copies a tier may serve: it follows the source's version, and hands epochs between readers and writers
 * (T2 to T4). */
#include "tier.h"

enum { UC_TIER_JOIN_PAUSE_MS = 20, UC_TIER_SETTLE_LIMIT_MS = 50 };

typedef struct uc_tier_sighting {
    XXH128_hash_t key; /* zero if the source cannot tell */
    uint64_t writer_lock;
    uint64_t settle_ns;
} uc_tier_sighting;

static uc_tier_sighting uc_tier_identify(const uc_tier *tier)
{
    ucache_store_identity identity = {0};
    if (!tier->source.identify || tier->source.identify(tier->source.context, &identity))
        return (uc_tier_sighting){0};
    uc_tier_sighting seen = {
        .key = XXH3_128bits_withSeed(&identity, offsetof(ucache_store_identity, settle_ns), tier->index.salt),
        .writer_lock = UC_TIER_LOCK_WRITERS + (XXH3_64bits(identity.source, sizeof identity.source) >> 4),
        .settle_ns = identity.settle_ns};
    seen.key.low64 |= UINT64_C(1) << 63;
    return seen;
}

/* Waits, if that is soon, until any further change would show in the version. */
static uc_tier_sighting uc_tier_identify_settled(const uc_tier *tier)
{
    const uint64_t deadline_ns = uc_os_now_ns() + UC_TIER_SETTLE_LIMIT_MS * UC_MILLISECOND;
    uc_tier_sighting seen = uc_tier_identify(tier);
    for (; seen.settle_ns && seen.settle_ns < deadline_ns - uc_min(deadline_ns, uc_os_now_ns());
         seen = uc_tier_identify(tier))
        uc_os_sleep(seen.settle_ns);
    return seen;
}

static uc_tier_entry *uc_tier_record_set(const uc_tier *tier)
{
    return &tier->index.records[tier->key.low64 % (UC_TIER_RECORDS / UC_TIER_WAYS) * UC_TIER_WAYS];
}

static uint64_t uc_tier_recorded_epoch(const uc_tier *tier)
{
    const uc_tier_entry *const ways = uc_tier_record_set(tier);
    for (size_t way = 0; way < UC_TIER_WAYS; way++)
        if (ways[way].tag == tier->key.low64)
            return ways[way].value ^ tier->key.high64;
    return 0;
}

static void uc_tier_remove_record(uc_tier *tier)
{
    uc_tier_index_remove(&tier->index, uc_tier_record_set(tier), tier->key.low64);
}

static void uc_tier_add_record(uc_tier *tier, uint64_t epoch)
{
    uc_tier_remove_record(tier);
    uc_tier_entry *const ways = uc_tier_record_set(tier);
    uc_tier_entry *chosen = &ways[uc_os_unique_number() % UC_TIER_WAYS];
    for (size_t way = 0; way < UC_TIER_WAYS; way++)
        if (!ways[way].tag)
            chosen = &ways[way];
    uc_tier_index_put(&tier->index, chosen, tier->key.low64, epoch ^ tier->key.high64);
}

static void uc_tier_set_epoch(uc_tier *tier, uint64_t epoch)
{
    tier->view = (uc_tier_view){epoch, tier->view.turn + 1};
}

/* An owner starts afresh. A reader has to join again. */
static void uc_tier_leave_epoch(uc_tier *tier)
{
    uc_tier_set_epoch(tier, tier->owner ? uc_os_unique_number() : 0);
}

static bool uc_tier_record_stands(const uc_tier *tier)
{
    return tier->owner || uc_tier_recorded_epoch(tier) == tier->view.epoch;
}

void uc_tier_epoch_check(uc_tier *tier)
{
    /* While a change of our own is under way, the version says nothing. */
    if (!tier->versioned || tier->changes_in_flight || !tier->view.epoch)
        return;
    const uc_tier_sighting seen = uc_tier_identify(tier);
    if (seen.key.low64 && XXH128_isEqual(seen.key, tier->key) && uc_tier_record_stands(tier))
        return;
    /* A version that has not settled may yet hide another change. */
    tier->key = seen.settle_ns ? (XXH128_hash_t){0} : seen.key;
    uc_tier_leave_epoch(tier);
}

/* Not beside a writer: it may have moved the version already, and not yet the data. */
static void uc_tier_join(uc_tier *tier)
{
    if (uc_os_others_hold_lock(tier->index.fd, tier->writer_lock))
        return;
    const bool locked = uc_tier_index_lock(&tier->index);
    pthread_mutex_lock(&tier->mutex);
    const uc_tier_sighting seen = uc_tier_identify(tier);
    if (!locked) {
        tier->join_at_ns = uc_os_now_ns() + UINT64_C(30) * UC_SECOND;
    } else if (!tier->view.epoch && seen.key.low64 && !seen.settle_ns &&
               !uc_os_others_hold_lock(tier->index.fd, tier->writer_lock)) {
        tier->key = seen.key;
        if (!uc_tier_recorded_epoch(tier))
            uc_tier_add_record(tier, uc_os_unique_number());
        uc_tier_set_epoch(tier, uc_tier_recorded_epoch(tier));
    }
    pthread_mutex_unlock(&tier->mutex);
    if (locked)
        uc_tier_index_unlock(&tier->index);
}

uc_tier_view uc_tier_look(uc_tier *tier)
{
    pthread_mutex_lock(&tier->mutex);
    uc_tier_epoch_check(tier);
    if (!tier->view.epoch && uc_os_now_ns() >= tier->join_at_ns) {
        tier->join_at_ns = uc_os_now_ns() + UC_TIER_JOIN_PAUSE_MS * UC_MILLISECOND;
        pthread_mutex_unlock(&tier->mutex);
        uc_tier_join(tier);
        pthread_mutex_lock(&tier->mutex);
    }
    const uc_tier_view view = tier->view;
    pthread_mutex_unlock(&tier->mutex);
    return view;
}

bool uc_tier_view_holds(uc_tier *tier, uc_tier_view view)
{
    pthread_mutex_lock(&tier->mutex);
    const bool holds = view.turn == tier->view.turn && uc_tier_record_stands(tier);
    pthread_mutex_unlock(&tier->mutex);
    return holds;
}

void uc_tier_drop_epoch(uc_tier *tier)
{
    pthread_mutex_lock(&tier->mutex);
    if (tier->versioned && !tier->owner) {
        tier->key = uc_tier_identify(tier).key;
        uc_tier_remove_record(tier);
    }
    uc_tier_leave_epoch(tier);
    tier->join_at_ns = 0;
    pthread_mutex_unlock(&tier->mutex);
}

static bool uc_tier_save_durably(uc_tier *tier)
{
    return !uc_tier_index_save(&tier->index) && !uc_os_flush(tier->index.fd);
}

/* Without the file's lock, a reader may be about to add old blocks to the epoch, so it cannot be kept. */
static void uc_tier_take_over(uc_tier *tier)
{
    const bool alone = !uc_os_take_lock(tier->index.fd, tier->writer_lock, false) &&
                       !uc_os_others_hold_lock(tier->index.fd, tier->writer_lock);
    const bool locked = uc_tier_index_lock(&tier->index);
    pthread_mutex_lock(&tier->mutex);
    tier->first_key = tier->key = uc_tier_identify(tier).key;
    const uint64_t epoch = locked && tier->key.low64 ? uc_tier_recorded_epoch(tier) : 0;
    uc_tier_remove_record(tier);
    tier->owner = true;
    if (!epoch || epoch != tier->view.epoch)
        uc_tier_set_epoch(tier, epoch ? epoch : uc_os_unique_number());
    pthread_mutex_unlock(&tier->mutex);
    const bool saved = locked && uc_tier_save_durably(tier);
    if (locked)
        uc_tier_index_unlock(&tier->index);
    pthread_mutex_lock(&tier->mutex);
    tier->spoiled = !saved || !alone;
    if (tier->spoiled)
        uc_tier_leave_epoch(tier);
    pthread_mutex_unlock(&tier->mutex);
}

uc_tier_view uc_tier_begin_change(uc_tier *tier)
{
    if (!tier->may_write) {
        pthread_mutex_lock(&tier->takeover_mutex);
        if (!tier->may_write)
            uc_tier_take_over(tier);
        tier->may_write = true;
        pthread_mutex_unlock(&tier->takeover_mutex);
    }
    pthread_mutex_lock(&tier->mutex);
    uc_tier_epoch_check(tier);
    tier->changes_in_flight++;
    const uc_tier_view view = tier->view;
    pthread_mutex_unlock(&tier->mutex);
    return view;
}

static void uc_tier_adopt_version(uc_tier *tier)
{
    if (!--tier->changes_in_flight && tier->versioned)
        tier->key = uc_tier_identify(tier).key;
}

void uc_tier_end_change(uc_tier *tier)
{
    pthread_mutex_lock(&tier->mutex);
    tier->changes++;
    uc_tier_adopt_version(tier);
    pthread_mutex_unlock(&tier->mutex);
}

/* A sync may move the version too. After one that fails, the source may have lost what the tier has. */
int uc_tier_sync_source(uc_tier *tier)
{
    pthread_mutex_lock(&tier->mutex);
    uc_tier_epoch_check(tier);
    const bool owner = tier->owner;
    const uint64_t changes = tier->changes;
    tier->changes_in_flight += owner;
    pthread_mutex_unlock(&tier->mutex);
    const int error = tier->source.sync ? tier->source.sync(tier->source.context) : 0;
    if (!owner)
        return error;
    pthread_mutex_lock(&tier->mutex);
    uc_tier_adopt_version(tier);
    if (error) {
        tier->spoiled = true;
        uc_tier_leave_epoch(tier);
    } else {
        tier->synced_changes = uc_max(tier->synced_changes, changes);
    }
    pthread_mutex_unlock(&tier->mutex);
    return error;
}

void uc_tier_epoch_open(uc_tier *tier)
{
    const uc_tier_sighting seen = uc_tier_identify_settled(tier);
    tier->versioned = seen.key.low64;
    tier->writer_lock = seen.writer_lock;
    if (tier->versioned)
        return;
    tier->may_write = tier->owner = tier->spoiled = true;
    uc_tier_leave_epoch(tier);
    uc_tier_explain(tier, "copies are not shared or kept", "the source has no version");
}

static bool uc_tier_deserves_record(const uc_tier *tier)
{
    if (!tier->owner || tier->spoiled || tier->synced_changes != tier->changes ||
        XXH128_isEqual(tier->key, tier->first_key) || uc_os_others_hold_lock(tier->index.fd, tier->writer_lock))
        return false;
    const uc_tier_sighting seen = uc_tier_identify_settled(tier);
    return seen.key.low64 && !seen.settle_ns && XXH128_isEqual(seen.key, tier->key);
}

void uc_tier_epoch_close(uc_tier *tier)
{
    const bool deserves_record = uc_tier_deserves_record(tier);
    if (!uc_tier_index_lock(&tier->index))
        return;
    if (deserves_record && uc_tier_save_durably(tier))
        uc_tier_add_record(tier, tier->view.epoch);
    uc_tier_index_save(&tier->index);
    uc_tier_index_unlock(&tier->index);
}
