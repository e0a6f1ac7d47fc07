/* A bank eight times the size of its cache. One thread moves money within branches while another audits them
 * without a latch, and a lambda keeps the head office in memory. */
#include "ucache.hpp"

#include <atomic>
#include <cinttypes>
#include <cstdio>
#include <thread>

namespace
{

constexpr uint64_t branch_count = 256, head_office = 0, transfer_count = 2000;
constexpr size_t page_bytes = 16 << 10, accounts_per_branch = 500;

struct branch {
    uint64_t transfers;
    int64_t balances[accounts_per_branch]; /* always sum to zero */
};

using bank = ucachepp::pages<branch>;

int transfer(bank branches, uint64_t number)
{
    ucachepp::exclusive_guard<branch> office;
    if (const int error = branches.latch(number % branch_count, office))
        return error;
    office->balances[number % accounts_per_branch] -= 100;
    office->balances[number * 7 % accounts_per_branch] += 100;
    office->transfers++;
    return 0;
}

int audit(bank branches, uint64_t &transfers)
{
    transfers = 0;
    for (uint64_t page = 0; page < branch_count; page++) {
        int64_t sum = 0;
        uint64_t count = 0;
        const int error = branches.read(page, [&](const branch &office) {
            sum = 0; /* this may be a second try */
            for (const int64_t balance : office.balances)
                sum += balance;
            count = office.transfers;
        });
        if (error)
            return error;
        if (sum != 0)
            return ucache_set_error(-EBADMSG, "branch %" PRIu64 " is off by %" PRId64, page, sum);
        transfers += count;
    }
    return 0;
}

/* Each thread has its own message, so each reports its own failure. */
bool failed(int error)
{
    if (error)
        std::fprintf(stderr, "%s\n", ucache_last_error());
    return error != 0;
}

bool do_business(bank branches)
{
    std::atomic<bool> teller_failed{false};
    std::thread teller([&] {
        for (uint64_t number = 0; number < transfer_count && !teller_failed; number++)
            teller_failed = failed(transfer(branches, number));
    });
    uint64_t transfers = 0;
    const bool audit_failed = failed(audit(branches, transfers));
    teller.join();
    if (teller_failed || audit_failed || failed(audit(branches, transfers)))
        return false;
    const bool kept = ucache_is_cached(branches.region(), head_office);
    std::printf("%" PRIu64 " transfers, every branch balances, and the head office %s in memory\n", transfers,
                kept ? "stayed" : "did not stay");
    return transfers == transfer_count && kept;
}

} // namespace

int main()
{
    /* Made before the cache and destroyed after it, since the cache's threads call it. */
    const ucachepp::policy keep_head_office(ucachepp::hook<&ucache_policy::is_evictable>(
        [](ucache_region *, uint64_t page) noexcept { return page != head_office; }));
    ucache_policy policy = *ucache_policy_named("sieve");

    ucache_config memory{};
    memory.budget = branch_count / 8 * page_bytes;
    ucache_region_config file{};
    file.page_size = page_bytes;
    file.size = branch_count * page_bytes;
    file.policy = &policy;

    ucache *cache = nullptr;
    ucache_region *region = nullptr;
    bank branches;
    const bool succeeded = !failed(keep_head_office.add_to(policy)) &&
                           !failed(ucache_create(&memory, &cache)) &&
                           !failed(ucache_map_scratch(cache, nullptr, &file, &region)) &&
                           !failed(branches.attach(region)) && do_business(branches);
    return failed(ucache_destroy(cache)) || !succeeded;
}
