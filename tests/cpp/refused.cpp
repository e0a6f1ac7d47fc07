/* Misuse that must not compile. Each case names the message that it must draw. With no CASE the file is valid.
 */
#include "ucache.hpp"

using namespace ucachepp;

struct row {
    int value;
};

int misuse(pages<row> view, ucache_policy &table)
{
    const auto quiet = [](ucache_region *, uint64_t) noexcept {};
    const policy fine(hook<&ucache_policy::on_hit>(quiet));
    shared_guard<row> reader;
#if CASE == 1 /* must be trivially copyable */
    struct shape {
        virtual ~shape();
    };
    pages<shape> shapes;
#elif CASE == 2  /* alignment of at most 4096 */
    struct alignas(8192) wide {
    };
    pages<wide> wides;
#elif CASE == 3  /* read-only|const value */
    reader->value = 1;
#elif CASE == 4  /* only through read */
    return optimistic_guard<row>()->value;
#elif CASE == 5  /* a reader returns nothing */
    return view.read(0, [](const row &page) { return page.value; });
#elif CASE == 6  /* a hook must be noexcept */
    const policy throwing(hook<&ucache_policy::on_hit>([](ucache_region *, uint64_t) {}));
    return throwing.add_to(table);
#elif CASE == 7  /* not mutable */
    const policy racing(hook<&ucache_policy::on_hit>([hits = 0](auto, auto) mutable noexcept { hits++; }));
    return racing.add_to(table);
#elif CASE == 8  /* deleted */
    return policy(hook<&ucache_policy::on_hit>(quiet)).add_to(table);
#elif CASE == 9  /* deleted */
    const auto moved = std::move(fine);
#elif CASE == 10 /* each hook only once */
    const policy twice(hook<&ucache_policy::on_hit>(quiet),
                       hook<&ucache_policy::on_hit>([](auto, auto) noexcept {}));
#elif CASE == 11 /* each hook must belong */
    ucache_cache_policy other{};
    return fine.add_to(other);
#elif CASE == 12 /* nodiscard */
    view.latch(0, reader);
#endif
    return view.latch(0, reader) || fine.add_to(table);
}
