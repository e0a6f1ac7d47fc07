/* Running a region's rules: one at a time, under the toolkit's mutex, which only misses and evictions wait for.
 *
 * Every page with an entry is kept marked. So its next use leaves the inline path, clears the mark, and drops
 * the page number in a buffer; the next miss tells the rules, and marks the page again. The hit that fills the
 * buffer does the same, if the mutex is free and past misses have left credit. So once misses stop, nothing is
 * marked again, and hits write nothing. A hit that finds the buffer full is not lost: the mark stays clear
 * until the page is chosen or the hand comes by. */
#include "toolkit.h"
#include "../internal.h"
#include "lists.h"
#include "policy.h"

#include <stdlib.h>

enum {
    UC_BUFFERED_HITS = 2 * UC_BATCH,
    UC_HITS_PER_MISS = 64, /* of credit, which saves up to twice the cached pages */
    UC_GHOSTS_PER_PAGE = 4,
    UC_ADDRESS_SPACE_SHARE = 16,
    /* A page waits for its first use while this share of the region is loaded: twice the readahead window. */
    UC_WAIT_SHARE = 4,
    UC_READAHEAD_WAIT_BYTES = 32 * UC_MIB,
    UC_SKIPPED_VICTIMS = 16 * UC_BATCH, /* held pages that one choice looks past */
};

struct uc_toolkit {
    pthread_mutex_t mutex;
    ucache_region *region;
    bool plain_access;
    const ucache_rules *rules; /* NULL once the region has gone back to a policy without any */
    uc_lists lists;
    uc_lists prepared; /* for the next rules; under the region's policy_mutex */
    uc_callout callout;
    uint64_t room_pages; /* what the rules had when room last ran out; 0 before that */
    uint32_t loads;
    uint32_t hand;
    _Atomic uint64_t credit_hits;
    _Alignas(UC_CACHE_LINE) _Atomic uint32_t hit_count;
    _Atomic uint64_t hits[UC_BUFFERED_HITS]; /* as in a recording, plus one */
};

static _Thread_local bool uc_scanning;

bool ucache_set_scanning(bool scanning)
{
    const bool before = uc_scanning;
    uc_scanning = scanning;
    return before;
}

uint64_t uc_recorded_access(uint64_t page)
{
    return page | (uc_scanning ? UCACHE_TRACE_SCANNING : 0);
}

static uint64_t uc_pages_of_rules(const uc_lists *lists)
{
    return uc_lists_cached(lists) - lists->lengths[UC_LIST_PREFETCHED] - lists->lengths[UC_LIST_EXPECTED];
}

static void uc_toolkit_hide(uc_toolkit *toolkit, uc_list_node *node, unsigned list)
{
    node->from = node->on;
    node->arrival = toolkit->loads;
    uc_lists_move(&toolkit->lists, node, list, false);
}

/* Undoes the choice of a victim. One that goes back to waiting has lost any list that its ghost was on. */
static void uc_toolkit_recall(uc_toolkit *toolkit, uc_list_node *node, bool to_front)
{
    uc_lists_move(&toolkit->lists, node, node->from, to_front);
    node->from = UCACHE_NO_LIST;
}

static bool uc_awaits_use(unsigned list)
{
    return list == UC_LIST_PREFETCHED || list == UC_LIST_EXPECTED;
}

/* Tells the rules of a use: as an insertion, if it is the first. */
static void uc_toolkit_tell(uc_toolkit *toolkit, uc_list_node *node, bool is_first, bool scanning)
{
    uc_lists *const lists = &toolkit->lists;
    if (node->on == UC_LIST_LEAVING)
        uc_toolkit_recall(toolkit, node, false);
    if (uc_awaits_use(node->on)) {
        uc_lists_move(lists, node, node->from, false);
        is_first = true;
    }
    node->flags = (uc_node_flags){.touched = true};
    lists->kit.now++;
    lists->kit.scanning = scanning;
    lists->kit.capacity = uc_max(lists->kit.capacity, uc_pages_of_rules(lists));
    if (is_first)
        toolkit->rules->insert(&lists->kit, &node->entry);
    else if (toolkit->rules->hit)
        toolkit->rules->hit(&lists->kit, &node->entry);
}

/* Marks the page again, and tells the rules if it had been used. */
static bool uc_toolkit_catch_up(uc_toolkit *toolkit, uc_list_node *node, bool scanning)
{
    const uint64_t page = node->entry.page;
    if (!ucache_is_cached(toolkit->region, page) || ucache_mark_unused(toolkit->region, page))
        return false;
    uc_toolkit_tell(toolkit, node, false, scanning);
    return true;
}

/* A hit that races with this is left to the mark. */
static void uc_toolkit_drain(uc_toolkit *toolkit)
{
    const uint64_t count =
        uc_min(atomic_load_explicit(&toolkit->hit_count, memory_order_relaxed), UC_BUFFERED_HITS);
    for (uint64_t i = 0; i < count; i++) {
        const uint64_t access = atomic_load_explicit(&toolkit->hits[i], memory_order_relaxed) - 1;
        atomic_store_explicit(&toolkit->hits[i], 0, memory_order_relaxed);
        uc_list_node *const node = uc_lists_find(&toolkit->lists, access & ~UCACHE_TRACE_SCANNING);
        if (node && !node->entry.ghost)
            uc_toolkit_catch_up(toolkit, node, access & UCACHE_TRACE_SCANNING);
    }
    if (count)
        atomic_store_explicit(&toolkit->hit_count, 0, memory_order_relaxed);
}

static void uc_toolkit_leave(uc_toolkit *toolkit)
{
    if (toolkit->rules)
        uc_lists_compact(&toolkit->lists);
    uc_charge_policy(toolkit->region, sizeof *toolkit + toolkit->lists.committed_bytes);
    uc_callout_end(&toolkit->callout);
    pthread_mutex_unlock(&toolkit->mutex);
}

/* Returns the region's toolkit, locked and up to date, or NULL if it has no rules. */
static uc_toolkit *uc_toolkit_enter(ucache_region *region, bool wait)
{
    uc_toolkit *const toolkit = uc_active_toolkit(region);
    if (!toolkit || (wait ? pthread_mutex_lock(&toolkit->mutex) : pthread_mutex_trylock(&toolkit->mutex)))
        return NULL;
    uc_callout_begin(&toolkit->callout, ucache_cache_of(region), region);
    if (!toolkit->rules) {
        uc_toolkit_leave(toolkit);
        return NULL;
    }
    uc_toolkit_drain(toolkit);
    return toolkit;
}

void uc_toolkit_hit(ucache_region *region, uint64_t page, bool tell_now)
{
    uc_toolkit *const toolkit = uc_active_toolkit(region);
    if (!toolkit)
        return;
    if (atomic_load_explicit(&toolkit->hit_count, memory_order_relaxed) < UC_BUFFERED_HITS) {
        const uint32_t index = atomic_fetch_add_explicit(&toolkit->hit_count, 1, memory_order_relaxed);
        if (index < UC_BUFFERED_HITS)
            atomic_store_explicit(&toolkit->hits[index], uc_recorded_access(page) + 1, memory_order_relaxed);
    }
    const bool overflows =
        atomic_load_explicit(&toolkit->hit_count, memory_order_relaxed) >= UC_BUFFERED_HITS &&
        atomic_load_explicit(&toolkit->credit_hits, memory_order_relaxed) >= UC_BUFFERED_HITS;
    if (!(tell_now || overflows) || !uc_toolkit_enter(region, false))
        return;
    if (overflows)
        toolkit->credit_hits -= uc_min(toolkit->credit_hits, UC_BUFFERED_HITS);
    uc_toolkit_leave(toolkit);
}

void uc_toolkit_hit_alone(uc_toolkit *toolkit, uint64_t page)
{
    uc_list_node *const node = uc_lists_find(&toolkit->lists, page);
    if (node)
        uc_toolkit_tell(toolkit, node, false, uc_scanning);
}

static uint64_t uc_budget_in_pages(const ucache_region *region)
{
    return uc_max(ucache_region_budget(region) / ucache_page_size(region), 1);
}

/* The first page of a hidden list, if it has waited too long for its first use. */
static uc_list_node *uc_toolkit_overdue(const uc_toolkit *toolkit, unsigned list)
{
    uc_list_node *const node = uc_lists_first(&toolkit->lists, list);
    if (!node)
        return NULL;
    const ucache_region *const region = toolkit->region;
    /* No use is ever seen in a transparent region, so every page waits in full: one window is all it gets. */
    const uint64_t share = toolkit->plain_access ? 2 * UC_WAIT_SHARE : UC_WAIT_SHARE;
    uint64_t loads =
        uc_min(uc_budget_in_pages(region) / share, UC_READAHEAD_WAIT_BYTES / ucache_page_size(region));
    if (list == UC_LIST_PREFETCHED)
        loads = uc_max(loads, uc_lists_cached(&toolkit->lists) / UC_WAIT_SHARE);
    return toolkit->loads - node->arrival > loads ? node : NULL;
}

static void uc_toolkit_admit(uc_toolkit *toolkit, uint64_t page, uc_arrival arrival, bool scanning)
{
    uc_lists *const lists = &toolkit->lists;
    uc_list_node *node = uc_lists_find(lists, page);
    if (node && !node->entry.ghost) /* a change of policy met it while it was being loaded */
        return;
    if (!node && !(node = uc_lists_add(lists, page))) /* the core's fallback can still evict it */
        return;
    lists->ghosts -= node->entry.ghost;
    node->entry.ghost = false;
    node->flags = (uc_node_flags){.touched = true, .scanning = scanning};
    toolkit->loads++;
    /* Plain loads and stores are invisible, so in a transparent region a prefetched page is taken for used. */
    if (arrival == UC_ARRIVES_PREFETCHED && !toolkit->plain_access)
        uc_toolkit_hide(toolkit, node, UC_LIST_PREFETCHED);
    else if (arrival != UC_ARRIVES_IN_USE)
        uc_toolkit_hide(toolkit, node, UC_LIST_EXPECTED);
    else
        uc_toolkit_tell(toolkit, node, true, scanning);
    while ((node = uc_toolkit_overdue(toolkit, UC_LIST_EXPECTED))) {
        ucache_mark_unused(toolkit->region, node->entry.page);
        uc_toolkit_tell(toolkit, node, true, node->flags.scanning);
    }
}

bool uc_toolkit_insert(ucache_region *region, uint64_t page, uc_arrival arrival)
{
    uc_toolkit *const toolkit = uc_toolkit_enter(region, true);
    if (!toolkit)
        return false;
    if (!toolkit->room_pages)
        toolkit->lists.kit.capacity = uc_budget_in_pages(region);
    uc_toolkit_admit(toolkit, page, arrival, uc_scanning);
    atomic_store_explicit(
        &toolkit->credit_hits,
        uc_min(toolkit->credit_hits + UC_HITS_PER_MISS, UINT64_C(2) * uc_lists_cached(&toolkit->lists)),
        memory_order_relaxed);
    uc_toolkit_leave(toolkit);
    return true;
}

static void uc_toolkit_dismiss(uc_toolkit *toolkit, uc_list_node *node)
{
    uc_lists *const lists = &toolkit->lists;
    const unsigned from = node->on == UC_LIST_LEAVING ? node->from : node->on;
    uc_lists_move(lists, node, UCACHE_NO_LIST, false);
    node->entry.ghost = true;
    lists->ghosts++;
    if (toolkit->rules->evict && !uc_awaits_use(from))
        toolkit->rules->evict(&lists->kit, &node->entry, from);
    if (node->on == UCACHE_NO_LIST ||
        (node->on != UC_LIST_FREE && lists->ghosts > UC_GHOSTS_PER_PAGE * lists->kit.capacity))
        uc_lists_forget(lists, node);
}

void uc_toolkit_evict(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_toolkit *const toolkit = uc_toolkit_enter(region, true);
    if (!toolkit)
        return;
    for (size_t i = 0; i < count; i++) {
        uc_list_node *const node = uc_lists_find(&toolkit->lists, pages[i]);
        if (node && !node->entry.ghost)
            uc_toolkit_dismiss(toolkit, node);
        uc_lists_compact(&toolkit->lists);
    }
    uc_toolkit_leave(toolkit);
}

/* Earlier victims that are still here go back to their lists. One that another thread is still evicting comes
 * to no harm by it. A dirty one gets a second try at once, since the first may not have been allowed to write.
 */
static void uc_toolkit_take_back(uc_toolkit *toolkit)
{
    for (uc_list_node *node; (node = uc_lists_first(&toolkit->lists, UC_LIST_LEAVING));) {
        const uc_page_status status = uc_page_status_of(toolkit->region, node->entry.page);
        const bool again = status.dirty && !status.busy && !status.held && !node->flags.refused;
        uc_toolkit_recall(toolkit, node, again);
        node->flags.refused = true;
        if (!again)
            node->arrival = toolkit->loads;
    }
}

static uc_list_node *uc_toolkit_next_victim(uc_toolkit *toolkit)
{
    uc_lists *const lists = &toolkit->lists;
    uc_list_node *node = uc_toolkit_overdue(toolkit, UC_LIST_PREFETCHED);
    if (!node && uc_pages_of_rules(lists))
        node = uc_lists_node_of(lists, toolkit->rules->choose(&lists->kit));
    if (!node)
        node = uc_lists_first(lists, UC_LIST_PREFETCHED);
    if (!node)
        node = uc_lists_first(lists, UC_LIST_EXPECTED);
    return node && !node->entry.ghost ? node : NULL;
}

size_t ucache_choose_by_rules(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    uc_toolkit *const toolkit = region && pages ? uc_toolkit_enter(region, true) : NULL;
    if (!toolkit)
        return uc_clock_choose(context, region, pages, capacity);
    uc_lists *const lists = &toolkit->lists;
    uc_toolkit_take_back(toolkit);
    lists->kit.capacity = toolkit->room_pages = uc_max(uc_pages_of_rules(lists), 1);
    size_t count = 0;
    uint64_t spared = 0, skipped = 0;
    for (uc_list_node *node;
         count < capacity && skipped < UC_SKIPPED_VICTIMS && (node = uc_toolkit_next_victim(toolkit));) {
        const uc_page_status status = uc_page_status_of(region, node->entry.page);
        if (status.evicted) { /* it left during a change of policy */
            uc_toolkit_dismiss(toolkit, node);
        } else if (spared < uc_lists_cached(lists) && uc_toolkit_catch_up(toolkit, node, false)) {
            spared++;
        } else {
            uc_toolkit_hide(toolkit, node, UC_LIST_LEAVING);
            if (status.held || status.busy)
                skipped++;
            else
                pages[count++] = node->entry.page;
        }
    }
    uc_toolkit_leave(toolkit);
    return count;
}

size_t uc_toolkit_count_cold(ucache_region *region, size_t pages)
{
    uc_toolkit *const toolkit = uc_toolkit_enter(region, true);
    if (!toolkit)
        return pages;
    uc_lists *const lists = &toolkit->lists;
    size_t cold = pages;
    for (uint64_t left = uc_min(pages, uc_lists_cached(lists)); left;) {
        toolkit->hand = toolkit->hand + 1 < lists->count - UC_LIST_HEADS ? toolkit->hand + 1 : 0;
        uc_list_node *const node = &lists->nodes[UC_LIST_HEADS + toolkit->hand];
        if (node->on == UC_LIST_FREE || node->entry.ghost)
            continue;
        uc_toolkit_catch_up(toolkit, node, false);
        cold -= node->flags.touched;
        node->flags.touched = node->flags.refused = false;
        left--;
    }
    uc_toolkit_leave(toolkit);
    return cold;
}

int uc_toolkit_prepare(ucache_region *region, uc_toolkit **kept, const ucache_rules *rules)
{
    const uc_region_facts facts = uc_region_facts_of(region);
    uc_toolkit *toolkit = *kept;
    if (!rules || (toolkit && toolkit->rules == rules))
        return 0;
    if (!toolkit) {
        if (!(toolkit = uc_os_allocate(sizeof *toolkit)))
            return UCACHE_FAIL(-ENOMEM, "cannot set the policy of %s: out of memory", facts.name);
        pthread_mutex_init(&toolkit->mutex, NULL);
        toolkit->region = region;
        toolkit->plain_access = facts.plain_access;
        *kept = toolkit;
    }
    /* The array cannot move, so it reserves for any budget that the machine could bear. */
    const uint64_t entries = uc_min(uc_min(facts.max_cached_pages * (1 + UC_GHOSTS_PER_PAGE), facts.max_pages),
                                    facts.address_space / UC_ADDRESS_SPACE_SHARE / sizeof(uc_list_node));
    const int error = uc_lists_create(&toolkit->prepared, rules->state_bytes, entries + UC_BATCH);
    if (error)
        return UCACHE_FAIL(error,
                           "cannot reserve memory for the policy of %s: %s; lower max_size, or see `ulimit -v`",
                           facts.name, strerror(-error));
    return 0;
}

/* A load that began before the region had rules is found here, by its claim. */
static void uc_toolkit_meet_cached(uc_toolkit *toolkit)
{
    ucache_region *const region = toolkit->region;
    uint64_t pages[UC_BATCH], from = 0;
    toolkit->room_pages = 0;
    toolkit->lists.kit.capacity = uc_budget_in_pages(region);
    for (size_t count; (count = uc_find_present(region, &from, pages));)
        for (size_t i = 0; i < count; i++) {
            const bool unused = uc_page_status_of(region, pages[i]).prefetched;
            ucache_mark_unused(region, pages[i]);
            uc_toolkit_admit(toolkit, pages[i], unused ? UC_ARRIVES_PREFETCHED : UC_ARRIVES_IN_USE, false);
        }
}

void uc_toolkit_switch(uc_toolkit *toolkit, const ucache_rules *rules, void *context)
{
    if (!toolkit)
        return;
    ucache_region *const region = toolkit->region;
    pthread_mutex_lock(&toolkit->mutex);
    uc_callout_begin(&toolkit->callout, ucache_cache_of(region), region);
    const bool changes = toolkit->rules != rules;
    if (changes) {
        uc_lists_destroy(&toolkit->lists);
        toolkit->lists = toolkit->prepared;
        toolkit->prepared = (uc_lists){0};
        toolkit->rules = rules;
    }
    toolkit->lists.kit.context = context;
    if (changes && rules)
        uc_toolkit_meet_cached(toolkit);
    uc_toolkit_leave(toolkit);
}

void uc_toolkit_free(uc_toolkit *toolkit)
{
    if (!toolkit)
        return;
    uc_charge_policy(toolkit->region, 0);
    uc_lists_destroy(&toolkit->lists);
    pthread_mutex_destroy(&toolkit->mutex);
    free(toolkit);
}

int uc_toolkit_check(ucache_region *region)
{
    uc_toolkit *const toolkit = uc_toolkit_enter(region, true);
    if (!toolkit)
        return 0;
    const uc_lists *const lists = &toolkit->lists;
    uint32_t lengths[UC_LIST_HEADS] = {0}, ghosts = 0;
    bool sound = true;
    for (uint32_t index = UC_LIST_HEADS; index < lists->count; index++) {
        const uc_list_node *const node = &lists->nodes[index];
        if (node->on != UCACHE_NO_LIST) {
            lengths[node->on]++;
            sound &= lists->nodes[node->previous].next == index && lists->nodes[node->next].previous == index;
        }
        if (node->on != UC_LIST_FREE) {
            ghosts += node->entry.ghost;
            sound &= uc_lists_find(lists, node->entry.page) == node &&
                     !(node->entry.ghost && ucache_is_cached(region, node->entry.page));
        }
    }
    sound &= ghosts == lists->ghosts && !memcmp(lengths, lists->lengths, sizeof lengths);
    uc_toolkit_leave(toolkit);
    return sound ? 0
                 : UCACHE_FAIL(-EUCLEAN, "%s: the policy's lists disagree with their entries",
                               uc_region_facts_of(region).name);
}
