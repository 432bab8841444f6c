#include "store/memory/region.h"

#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

size_t region_page_bytes(void)
{
    return (size_t)getpagesize();
}

size_t region_huge_page_bytes(void)
{
    /* What one page of a page table maps. */
    return region_page_bytes() / sizeof(uint64_t) * region_page_bytes();
}

static size_t whole_huge_pages(size_t bytes)
{
    return (bytes + region_huge_page_bytes() - 1) & -region_huge_page_bytes();
}

static void *map_anonymous(void *address, size_t bytes, int flags)
{
    void *start =
        mmap(address, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);

    return start == MAP_FAILED ? NULL : start;
}

void *region_map(size_t bytes)
{
    size_t huge_bytes = region_huge_page_bytes();
    size_t span = whole_huge_pages(bytes);
    char *start = map_anonymous(NULL, span + huge_bytes, MAP_NORESERVE);

    if (start == NULL)
        return NULL;

    size_t lead = whole_huge_pages((uintptr_t)start) - (uintptr_t)start;

    if (lead > 0)
        munmap(start, lead);
    munmap(start + lead + span, huge_bytes - lead);

    /* A last, partly used huge page would be resident in full, and many hosts give one unasked. */
    size_t filled_bytes = bytes & -huge_bytes;

    madvise(start + lead, filled_bytes, MADV_HUGEPAGE);
    region_use_small_pages(start + lead + filled_bytes, bytes - filled_bytes);
    return start + lead;
}

void region_unmap(void *region, size_t bytes)
{
    if (region != NULL)
        munmap(region, whole_huge_pages(bytes));
}

void region_use_small_pages(void *region, size_t bytes)
{
    madvise(region, whole_huge_pages(bytes), MADV_NOHUGEPAGE);
}

void region_populate(void *region, size_t bytes)
{
    size_t span = whole_huge_pages(bytes);
    int size_flag = __builtin_ctzll(region_huge_page_bytes()) << MAP_HUGE_SHIFT;
    void *reserved = map_anonymous(NULL, span, MAP_HUGETLB | size_flag);

    /* Moving a mapping that exists cannot leave a hole, as a failed MAP_FIXED could. */
    if (reserved != NULL &&
        mremap(reserved, span, span, MREMAP_MAYMOVE | MREMAP_FIXED, region) == MAP_FAILED)
        munmap(reserved, span);
    memset(region, 0, bytes);
}

void region_prefault(void *start, size_t bytes)
{
    size_t lead = (uintptr_t)start % region_page_bytes();

    madvise((char *)start - lead, bytes + lead, MADV_POPULATE_WRITE);
}

void region_discard(void *start, size_t bytes)
{
    size_t page_bytes = region_page_bytes();
    size_t lead = -(uintptr_t)start % page_bytes;

    /* The kernel would round the end up, and so zero a neighbour. */
    if (bytes > lead)
        madvise((char *)start + lead, (bytes - lead) & -page_bytes, MADV_DONTNEED);
}
