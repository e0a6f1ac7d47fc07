/* What ucache.hpp adds to the C calls. It passes with and without exceptions and RTTI. */
#include "ucache.hpp"

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <thread>
#include <unistd.h>

/* As in rig.h, which is C only. */
#define CHECK(condition) check(condition, #condition, __LINE__)
#define EXPECT(expected, call) CHECK((call) == (expected))
#define OK(call) EXPECT(0, call)
#define SAYS(text) CHECK(std::strstr(ucache_last_error(), text) != nullptr)

namespace
{

using namespace ucachepp;

void check(bool holds, const char *condition, int line)
{
    if (holds)
        return;
    std::fprintf(stderr, "%s:%d: failed: %s (%s)\n", __FILE__, line, condition, ucache_last_error());
    std::_Exit(1);
}

constexpr uint64_t page_count = 64, room_pages = 16;
const size_t page_bytes = static_cast<size_t>(sysconf(_SC_PAGESIZE));

struct twins {
    uint64_t first;
    char gap[2000];
    uint64_t second;
};

static_assert(!std::is_copy_constructible_v<shared_guard<twins>>);
static_assert(!std::is_copy_assignable_v<exclusive_guard<twins>>);
static_assert(std::is_nothrow_move_constructible_v<exclusive_guard<twins>>);
static_assert(std::is_nothrow_move_assignable_v<shared_guard<twins>>);
static_assert(sizeof(exclusive_guard<twins>) == sizeof(ucache_guard));

/* Unmapping fails if a guard is held, so every test also checks that all were released. */
struct fixture {
    ucache *cache = nullptr;
    ucache_region *region = nullptr;
    pages<twins> view;

    explicit fixture(unsigned flags)
    {
        ucache_config config{};
        config.budget = room_pages * page_bytes;
        OK(ucache_create(&config, &cache));
        region = map(flags, page_bytes);
        OK(view.attach(region));
    }

    ~fixture()
    {
        OK(ucache_check(cache));
        OK(ucache_destroy(cache));
    }

    ucache_region *map(unsigned flags, size_t page_size) const
    {
        ucache_store store;
        OK(ucache_open_memory_store(page_count * page_size, &store));
        ucache_region_config config{};
        config.flags = flags;
        config.page_size = page_size;
        ucache_region *mapped = nullptr;
        OK(ucache_map_store(cache, &store, &config, &mapped));
        return mapped;
    }

    /* Whether a latch of this mode must wait. Only for a cached page. */
    bool blocks(uint64_t page, unsigned mode) const
    {
        ucache_guard probe;
        const int error = ucache_latch(region, page, mode | UCACHE_NOWAIT, &probe);
        ucache_unlatch_unchanged(&probe);
        CHECK(error == 0 || error == -EAGAIN);
        return error != 0;
    }

    void store(uint64_t page, uint64_t value) const
    {
        exclusive_guard<twins> writer;
        OK(view.latch(page, writer));
        writer->first = value;
        (*writer).second = value;
    }

    uint64_t load(uint64_t page) const
    {
        shared_guard<twins> reader;
        OK(view.latch(page, reader));
        return reader->first;
    }
};

void guards_release_and_dirty_their_page(fixture &t)
{
    t.store(3, 42);
    OK(ucache_evict(t.region, 3, 1));
    EXPECT(42, t.load(3));

    exclusive_guard<twins> writer;
    OK(t.view.latch(3, writer));
    CHECK(writer && writer.page() == 3 && t.blocks(3, UCACHE_SHARED));
    writer->first = 43;
    writer.unlatch_unchanged();
    CHECK(!writer && !writer.get());
    OK(ucache_evict(t.region, 3, 1));
    EXPECT(42, t.load(3));

    OK(t.view.latch(3, writer, UCACHE_FRESH));
    EXPECT(0, writer->first);
    writer->first = 44;
    writer.unlatch();
    OK(ucache_evict(t.region, 3, 1));
    EXPECT(44, t.load(3));
}

void a_latch_has_one_owner(fixture &t)
{
    shared_guard<twins> kept, witness;
    OK(t.view.latch(0, kept));
    OK(t.view.latch(1, witness)); /* a second release of page 1 would take this share away */
    {
        shared_guard<twins> first;
        OK(t.view.latch(1, first));
        shared_guard<twins> second(std::move(first));
        kept = std::move(second);
        CHECK(!first && !second); /* NOLINT(bugprone-use-after-move): that is the promise */
    }
    CHECK(!t.blocks(0, UCACHE_EXCLUSIVE));
    shared_guard<twins> &same = kept;
    kept = std::move(same);
    CHECK(kept && kept.page() == 1);
    OK(t.view.latch(2, kept));
    CHECK(t.blocks(1, UCACHE_EXCLUSIVE));
    std::thread([](shared_guard<twins>) {}, std::move(witness)).join();
    CHECK(!t.blocks(1, UCACHE_EXCLUSIVE));
}

void a_failed_latch_leaves_the_guard_empty(fixture &t)
{
    shared_guard<twins> reader;
    OK(t.view.latch(0, reader));
    EXPECT(-ERANGE, t.view.latch(page_count, reader));
    CHECK(!reader && !reader.validate() && !t.blocks(0, UCACHE_EXCLUSIVE));
    EXPECT(-EINVAL, t.view.latch(0, reader, UCACHE_FRESH));
    EXPECT(-EINVAL, t.view.latch(0, reader, UCACHE_EXCLUSIVE));
    EXPECT(-EAGAIN, t.view.latch(9, reader, UCACHE_NOWAIT));
    const auto never = [](const twins &) { CHECK(false); };
    CHECK(!reader.read(never));
    EXPECT(-ERANGE, t.view.read(page_count, never));
}

void upgrades_and_downgrades_move_the_latch(fixture &t)
{
    optimistic_guard<twins> glance;
    shared_guard<twins> reader, other;
    exclusive_guard<twins> writer;
    EXPECT(-EINVAL, writer.downgrade(reader));
    OK(t.view.latch(5, writer));
    OK(t.view.latch(0, glance));
    t.store(0, 1);
    EXPECT(-EAGAIN, glance.upgrade(writer));
    CHECK(glance && !glance.validate() && writer.page() == 5);

    OK(t.view.latch(0, glance));
    OK(glance.upgrade(writer));
    CHECK(!glance && t.blocks(0, UCACHE_SHARED) && !t.blocks(5, UCACHE_SHARED));
    writer->first = 2;
    OK(writer.downgrade(reader));
    CHECK(!writer && reader->first == 2);
    OK(t.view.latch(0, other));
    EXPECT(-EAGAIN, reader.upgrade(writer));
    other.unlatch();
    OK(reader.upgrade(writer));
    CHECK(!reader && writer->first == 2);
}

void a_type_must_fit_the_usable_bytes(fixture &t)
{
    constexpr size_t bytes = 64 << 10;
    OK(ucache_set_budget(t.cache, 16 * bytes));
    ucache_region *const plain = t.map(0, bytes), *const summed = t.map(UCACHE_CHECKSUMS, bytes);
    pages<char[bytes - 8]> less;
    OK(less.attach(summed));
    pages<char[bytes]> whole;
    OK(whole.attach(plain));
    EXPECT(-EINVAL, whole.attach(summed));
    SAYS("65536 bytes does not fit the 65528 usable");
    shared_guard<char[bytes]> reader;
    EXPECT(-EINVAL, whole.latch(0, reader));
    EXPECT(-EINVAL, whole.attach(nullptr));
    SAYS("NULL region");
}

void a_spoiled_read_is_tried_again(fixture &t)
{
    uint64_t calls = 0, seen = 0;
    OK(t.view.read(0, [&](const twins &page) {
        seen = page.first;
        if (++calls == 1)
            t.store(0, 7);
    }));
    CHECK(calls == 2 && seen == 7);
}

void a_read_that_is_always_spoiled_ends_under_a_latch(fixture &t)
{
    uint64_t spoiled = 0, seen = 0;
    OK(t.view.read(0, [&](const twins &page) {
        CHECK(spoiled < 100);
        seen = page.first;
        if (!t.blocks(0, UCACHE_EXCLUSIVE))
            t.store(0, ++spoiled);
    }));
    CHECK(spoiled > 1 && seen == spoiled);
}

void reads_beside_a_writer_are_never_torn(fixture &t)
{
    std::atomic<bool> done{false};
    std::thread writer([&] {
        for (uint64_t value = 1; value <= 20000; value++) {
            t.store(0, value);
            const int error = value % 64 ? 0 : ucache_evict(t.region, 0, 1);
            CHECK(error == 0 || error == -EBUSY);
        }
        done.store(true, std::memory_order_relaxed);
    });
    for (uint64_t first = 0, second = 0, last = 0; !done.load(std::memory_order_relaxed); last = first) {
        OK(t.view.read(0, [&](const twins &page) {
            first = page.first;
            second = page.second;
        }));
        CHECK(first == second && first >= last);
    }
    writer.join();
}

#ifdef __cpp_exceptions
void an_exception_releases_guards(fixture &t)
{
    try {
        exclusive_guard<twins> writer;
        OK(t.view.latch(1, writer));
        writer->first = 9;
        OK(t.view.read(0, [](const twins &) { throw 1; }));
        CHECK(false);
    } catch (int) {
        OK(ucache_evict(t.region, 0, 2));
        EXPECT(9, t.load(1));
    }
}
#endif

void lambdas_serve_as_hooks(fixture &t)
{
    std::atomic<uint64_t> logged{0}, evicted{0};
    const policy hooks(
        hook<&ucache_policy::is_evictable>(
            [kept = 2U](ucache_region *, uint64_t page) noexcept { return page != kept; }),
        hook<&ucache_policy::before_write>([&](ucache_region *, uint64_t, const void *data) noexcept {
            return static_cast<const twins *>(data)->first <= logged;
        }),
        hook<&ucache_policy::on_evict>([&](ucache_region *, uint64_t page) noexcept { evicted = page; }));
    ucache_policy table = *ucache_policy_named("lru");
    OK(hooks.add_to(table));
    CHECK(table.rules == ucache_policy_named("lru")->rules && !table.on_hit);
    OK(ucache_set_policy(t.region, &table));
    t.store(7, 5);
    EXPECT(-EBUSY, ucache_sync(t.region, 7, 1));
    logged = 5;
    OK(ucache_evict(t.region, 7, 1));
    EXPECT(7, evicted);
    t.store(2, 1);
    EXPECT(-EBUSY, ucache_evict(t.region, 2, 1));

    const policy other(hook<&ucache_policy::on_hit>([](ucache_region *, uint64_t) noexcept {}));
    EXPECT(-EINVAL, other.add_to(table));
    SAYS("another context");
    CHECK(!table.on_hit);
    OK(hooks.add_to(table));
    OK(ucache_set_policy(t.region, nullptr));
}

void lambdas_serve_as_rules(fixture &t)
{
    uint64_t inserted = 0;
    const policy newest_first(
        hook<&ucache_rules::insert>([&](ucache_toolkit *kit, ucache_entry *entry) noexcept {
            inserted++;
            ucache_list_push_front(kit, 0, entry);
        }),
        hook<&ucache_rules::choose>([](ucache_toolkit *kit) noexcept { return ucache_list_front(kit, 0); }));
    ucache_policy table{};
    table.choose_prefetch_pages = ucache_prefetcher_named("none");
    OK(newest_first.add_to(table));
    OK(ucache_set_policy(t.region, &table));
    for (uint64_t page = 0; page < page_count; page++)
        EXPECT(0, t.load(page));
    OK(ucache_set_policy(t.region, nullptr));
    CHECK(inserted == page_count && ucache_is_cached(t.region, 0) &&
          !ucache_is_cached(t.region, page_count / 2));
}

void lambdas_serve_as_cache_hooks(fixture &t)
{
    std::atomic<uint64_t> asked{0};
    const policy hooks(hook<&ucache_cache_policy::need_to_evict>([&](ucache *cache, size_t, size_t) noexcept {
        asked += cache == t.cache;
        return false;
    }));
    ucache_cache_policy table{};
    OK(hooks.add_to(table));
    OK(ucache_set_cache_policy(t.cache, &table));
    t.store(0, 1);
    OK(ucache_set_cache_policy(t.cache, nullptr));
    CHECK(asked > 0);
}

} // namespace

int main()
{
    for (const auto test :
         {guards_release_and_dirty_their_page, a_latch_has_one_owner, a_failed_latch_leaves_the_guard_empty,
          upgrades_and_downgrades_move_the_latch, a_type_must_fit_the_usable_bytes,
          a_spoiled_read_is_tried_again, a_read_that_is_always_spoiled_ends_under_a_latch,
          reads_beside_a_writer_are_never_torn,
#ifdef __cpp_exceptions
          an_exception_releases_guards,
#endif
          lambdas_serve_as_hooks, lambdas_serve_as_rules, lambdas_serve_as_cache_hooks}) {
        for (const unsigned placement : {0U, unsigned{UCACHE_POOLED}}) {
            fixture t(placement);
            test(t);
        }
    }
}
