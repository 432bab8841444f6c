#include <criterion/criterion.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "store/memory/region.h"

/* With 64 KiB pages, one page of the system holds several of the store's. */
Test(region, discarding_spares_what_shares_a_page_with_the_run)
{
    size_t page = region_page_bytes();
    char *memory = region_map(4 * page);

    memset(memory, 1, 4 * page);
    region_discard(memory, page / 4);
    region_discard(memory + page / 4, page / 4);
    region_discard(memory + page / 2, 3 * page);
    for (size_t i = 0; i < 4 * page; i++)
        cr_assert_eq(memory[i], i < page || i >= 3 * page, "byte %zu", i);
    region_unmap(memory, 4 * page);
}

/* Whether the kernel lists this among the VmFlags of the mapping that holds the address. */
static bool has_flag(const void *address, const char *flag)
{
    FILE *mappings = fopen("/proc/self/smaps", "r");
    bool inside = false;
    bool found = false;

    cr_assert_not_null(mappings);
    for (char line[512]; fgets(line, sizeof(line), mappings) != NULL;) {
        char *rest;
        uintptr_t start = strtoumax(line, &rest, 16);

        if (*rest == '-')
            inside =
                start <= (uintptr_t)address && (uintptr_t)address < strtoumax(rest + 1, NULL, 16);
        else if (inside && strncmp(line, "VmFlags:", strlen("VmFlags:")) == 0)
            found = strstr(line, flag) != NULL;
    }
    fclose(mappings);
    return found;
}

/* Where huge pages are `always` on, the smallest region would otherwise take up to 512 MiB. */
Test(region, a_huge_page_that_would_be_partly_used_is_declined)
{
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0)
        cr_skip_test("this kernel has no transparent huge pages");

    size_t huge = region_huge_page_bytes();
    char *small = region_map(1);
    char *large = region_map(huge + 1);

    cr_assert(has_flag(small, " nh"));
    cr_assert(has_flag(large + huge - 1, " hg"));
    cr_assert(has_flag(large + huge, " nh"));
    region_unmap(small, 1);
    region_unmap(large, huge + 1);
}
