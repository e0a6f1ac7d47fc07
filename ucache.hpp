/* ucache for C++17: typed pages, guards that release themselves, and policies from lambdas. For everything
 * else, call ucache.h. The library itself is compiled as C.
 *
 * Nothing here throws, allocates or uses RTTI, and the text is the same whatever the compiler's flags. An int
 * result is 0 or a negative errno, with the cause in ucache_last_error. See docs/cpp.md.
 *
 * SPDX-License-Identifier: MIT
 */
#ifndef UCACHE_HPP
#define UCACHE_HPP

#include "ucache.h"

#include <cerrno>
#include <type_traits>
#include <utility>

namespace ucachepp
{

/* ---- Guards ---------------------------------------------------------------------------------------- */

template <class T> class pages;

/* A latch on a page that holds a T, or empty. Get one from pages<T>::latch. It is released when it is
 * destroyed, assigned to or latched again. It can be moved, also to another thread, and is then empty. */
template <class T, ucache_latch_mode Mode> class guard
{
  public:
    using element_type = std::conditional_t<Mode == UCACHE_EXCLUSIVE, T, const T>;

    guard() noexcept = default;
    guard(const guard &) = delete;
    guard &operator=(const guard &) = delete;

    guard(guard &&other) noexcept : raw_(other.take())
    {
    }

    guard &operator=(guard &&other) noexcept
    {
        replace(other.take());
        return *this;
    }

    UCACHE_INLINE ~guard()
    {
        if (Mode != UCACHE_OPTIMISTIC && raw_.region)
            ucache_unlatch(&raw_);
    }

    explicit operator bool() const noexcept
    {
        return raw_.region != nullptr;
    }

    uint64_t page() const noexcept
    {
        return raw_.page;
    }

    /* The page, or null if the guard is empty. */
    element_type *get() const noexcept
    {
        static_assert(Mode != UCACHE_OPTIMISTIC, "an optimistic guard gives its page only through read()");
        return static_cast<element_type *>(raw_.data);
    }

    element_type *operator->() const noexcept
    {
        return get();
    }

    element_type &operator*() const noexcept
    {
        return *get();
    }

    /* Calls reader(const T &) once, hidden from ThreadSanitizer, and returns whether what it saw was the page.
     * Under an optimistic guard it may see garbage: it should check each index that it follows, and only copy
     * values out. An empty guard calls nothing and gives false. */
    template <class Reader> [[nodiscard]] UCACHE_INLINE bool read(Reader &&reader) const
    {
        static_assert(std::is_void_v<std::invoke_result_t<Reader &, const T &>>,
                      "a reader returns nothing: it stores what it finds in a captured variable");
        if (!raw_.region)
            return false;
        {
            const racy_reads scope;
            reader(*static_cast<const T *>(raw_.data));
        }
        return validate();
    }

    /* As ucache_validate. */
    [[nodiscard]] UCACHE_INLINE bool validate() const noexcept
    {
        return ucache_validate(&raw_);
    }

    /* As ucache_upgrade and ucache_downgrade, and the latch moves to `to`. A failure changes neither guard. */
    [[nodiscard]] int upgrade(guard<T, UCACHE_EXCLUSIVE> &to) noexcept
    {
        static_assert(Mode != UCACHE_EXCLUSIVE, "this guard is exclusive already");
        return convert(ucache_upgrade, to);
    }

    [[nodiscard]] int downgrade(guard<T, UCACHE_SHARED> &to) noexcept
    {
        static_assert(Mode == UCACHE_EXCLUSIVE, "only an exclusive guard can be downgraded");
        return convert(ucache_downgrade, to);
    }

    /* As ucache_adopt_guard, in the thread that the guard was moved to. */
    [[nodiscard]] int adopt() noexcept
    {
        return ucache_adopt_guard(&raw_);
    }

    /* As ucache_unlatch and ucache_unlatch_unchanged. */
    UCACHE_INLINE void unlatch() noexcept
    {
        if (Mode != UCACHE_OPTIMISTIC && raw_.region)
            ucache_unlatch(&raw_);
        raw_ = {};
    }

    UCACHE_INLINE void unlatch_unchanged() noexcept
    {
        if (Mode != UCACHE_OPTIMISTIC && raw_.region)
            ucache_unlatch_unchanged(&raw_);
        raw_ = {};
    }

  private:
    friend class pages<T>;
    template <class, ucache_latch_mode> friend class guard;

    /* An object, so that a reader which throws does not leave ThreadSanitizer blind. */
    struct racy_reads {
        UCACHE_INLINE racy_reads() noexcept
        {
            ucache_racy_reads_begin();
        }
        UCACHE_INLINE ~racy_reads()
        {
            ucache_racy_reads_end();
        }
    };

    ucache_guard take() noexcept
    {
        return std::exchange(raw_, {});
    }

    void replace(const ucache_guard &raw) noexcept
    {
        unlatch();
        raw_ = raw;
    }

    template <class Other> int convert(int (*change)(ucache_guard *), Other &to) noexcept
    {
        ucache_guard raw = raw_; /* a copy, so that an optimistic guard can stay in registers */
        if (const int error = change(&raw))
            return error;
        raw_ = {};
        to.replace(raw);
        return 0;
    }

    ucache_guard raw_{};
};

template <class T> using optimistic_guard = guard<T, UCACHE_OPTIMISTIC>;
template <class T> using shared_guard = guard<T, UCACHE_SHARED>;
template <class T> using exclusive_guard = guard<T, UCACHE_EXCLUSIVE>;

/* ---- Typed pages ----------------------------------------------------------------------------------- */

/* A view of a region as pages that each start with a T. It owns nothing, and is as cheap to copy as a pointer.
 * A region may have views of several types. */
template <class T> class pages
{
    static_assert(std::is_trivially_copyable_v<T>, "a page's type must be trivially copyable");
    static_assert(alignof(T) <= 4096, "a page's type must need an alignment of at most 4096 bytes");

  public:
    /* Checks the size here, so that no latch has to. On failure the view has no region, and its latches give
     * -EINVAL. */
    [[nodiscard]] int attach(ucache_region *region) noexcept
    {
        region_ = nullptr;
        if (!region)
            return ucache_set_error(-EINVAL, "pages::attach was given a NULL region");
        if (sizeof(T) > ucache_usable_page_size(region))
            return ucache_set_error(-EINVAL,
                                    "a type of %zu bytes does not fit the %zu usable bytes of a page: shrink "
                                    "it, or raise page_size",
                                    sizeof(T), ucache_usable_page_size(region));
        region_ = region;
        return 0;
    }

    ucache_region *region() const noexcept
    {
        return region_;
    }

    /* As ucache_latch, in the guard's mode; `flags` may have UCACHE_NOWAIT and UCACHE_FRESH. It first releases
     * what the guard held. On failure the guard is empty. */
    template <ucache_latch_mode Mode>
    [[nodiscard]] UCACHE_INLINE int latch(uint64_t page, guard<T, Mode> &into,
                                          unsigned flags = 0) const noexcept
    {
        into.unlatch();
        const unsigned mode = static_cast<unsigned>(Mode) | flags;
        if constexpr (Mode == UCACHE_OPTIMISTIC)
            return ucache_latch(region_, page, mode, &into.raw_);
        /* These modes have no inline path. Going straight to the library saves a copy of the guard, and saying
         * when it is empty lets the compiler drop the destructor's test. */
        const int error = ucache_latch_slow(region_, page, mode, &into.raw_);
        if (__builtin_expect(error, 0))
            into.raw_ = {};
        else if (!into.raw_.region)
            __builtin_unreachable();
        return error;
    }

    /* Calls the reader, as in guard::read, until it has seen the page whole: after a result of 0, its last call
     * did. If writers keep spoiling it, one last call is made under a shared latch. */
    template <class Reader> [[nodiscard]] UCACHE_INLINE int read(uint64_t page, Reader &&reader) const
    {
        for (int attempts_left = optimistic_attempts; attempts_left > 0; attempts_left--) {
            optimistic_guard<T> attempt;
            if (const int error = latch(page, attempt))
                return error;
            if (__builtin_expect(attempt.read(reader), 1))
                return 0;
        }
        shared_guard<T> last;
        const int error = latch(page, last);
        if (!error)
            reader(*last);
        return error;
    }

  private:
    static constexpr int optimistic_attempts = 4;

    ucache_region *region_ = nullptr;
};

/* ---- Policies -------------------------------------------------------------------------------------- */

/* Not for callers. */
namespace detail
{

template <auto Field> struct field_name;

template <auto Field, class Function> struct hook {
    using name = field_name<Field>;
    static constexpr auto field = Field;
    Function function;
};

template <class Table, class Member> inline constexpr bool is_in = false;
template <class Table, class Type> inline constexpr bool is_in<Table, Type Table::*const> = true;

} // namespace detail

/* Pairs a function with the field of ucache_policy, ucache_rules or ucache_cache_policy that it is to fill, as
 * in hook<&ucache_policy::on_evict>(lambda). It takes the C hook's arguments, less `context`. It must be
 * noexcept, since nothing may unwind through the library, and not mutable, since threads share it. */
template <auto Field, class Function> detail::hook<Field, Function> hook(Function function)
{
    return {std::move(function)};
}

/* Owns hooks. The library keeps its address, so it cannot move, and must live until each region or cache that
 * uses it is unmapped, destroyed or given another policy. */
template <class... Hooks> class policy : Hooks...
{
    template <class Table, class Hook>
    static constexpr bool fills = detail::is_in<Table, decltype(Hook::field)>;
    template <class Table> static constexpr size_t hooks_in = (size_t{fills<Table, Hooks>} + ... + 0);
    template <class Name>
    static constexpr int uses = (int{std::is_same_v<Name, typename Hooks::name>} + ... + 0);
    static_assert(((uses<typename Hooks::name> == 1) && ...), "a policy can have each hook only once");

  public:
    explicit policy(Hooks... hooks) : Hooks(std::move(hooks))...
    {
        (fill<Hooks>(rules_), ...);
    }

    policy(const policy &) = delete;
    policy &operator=(const policy &) = delete;

    /* Puts the hooks in a ucache_policy or ucache_cache_policy, whose other hooks stay; rules replace its rules
     * whole. Then use that as in C. -EINVAL if it already has another context. */
    template <class Table> [[nodiscard]] int add_to(Table &table) const &noexcept
    {
        constexpr size_t rule_count = std::is_same_v<Table, ucache_policy> ? hooks_in<ucache_rules> : 0;
        static_assert((std::is_same_v<Table, ucache_policy> ||
                       std::is_same_v<Table, ucache_cache_policy>)&&hooks_in<Table> +
                              rule_count ==
                          sizeof...(Hooks),
                      "each hook must belong to the ucache_policy or ucache_cache_policy that it is added to");
        if (table.context && table.context != this)
            return ucache_set_error(-EINVAL, "cannot add hooks to a policy that has another context: start "
                                             "from an empty policy or a built-in one");
        table.context = const_cast<policy *>(this);
        (fill<Hooks>(table), ...);
        if constexpr (rule_count > 0)
            table.rules = &rules_;
        return 0;
    }

    template <class Table> int add_to(Table &table) const && = delete; /* its hooks would dangle */

  private:
    template <class Hook, class Table> static void fill([[maybe_unused]] Table &table) noexcept
    {
        if constexpr (fills<Table, Hook>)
            point<Hook>(table.*Hook::field);
    }

    template <class Hook, class Result, class... Arguments>
    static void point(Result (*&field)(void *, Arguments...)) noexcept
    {
        field = call<Hook, Result, Arguments...>;
    }

    template <class Hook, class Result, class... Arguments>
    static void point(Result (*&field)(ucache_toolkit *, Arguments...)) noexcept
    {
        field = [](ucache_toolkit *kit, Arguments... arguments) noexcept {
            return call<Hook, Result>(kit->context, kit, arguments...);
        };
    }

    template <class Hook, class Result, class... Arguments>
    static Result call(void *context, Arguments... arguments) noexcept
    {
        const Hook &self = *static_cast<const policy *>(context);
        static_assert(std::is_nothrow_invocable_r_v<Result, decltype((self.function)), Arguments &...>,
                      "a hook must be noexcept, not mutable, and match the C hook without its context");
        return static_cast<Result>(self.function(arguments...));
    }

    ucache_rules rules_{};
};

} // namespace ucachepp

#endif
