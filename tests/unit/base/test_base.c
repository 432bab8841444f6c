#include <criterion/criterion.h>
#include <criterion/redirect.h>
#include <stdio.h>

#include "base/buffer.h"
#include "base/log.h"
#include "base/number.h"
#include "base/random.h"
#include "base/vector.h"

static bool parses_unsigned(const char *text, uint64_t expected)
{
    uint64_t value;

    return number_parse_unsigned(text, strlen(text), &value) && value == expected;
}

static bool parses_signed(const char *text, int64_t expected)
{
    int64_t value;

    return number_parse_signed(text, strlen(text), &value) && value == expected;
}

Test(number, limits)
{
    static const char *const bad[] = {"",   "+",   "-",   "1x",
                                      " 1", "--1", "-+1", "18446744073709551616"};
    uint64_t value;
    int64_t signed_value;

    cr_assert(parses_unsigned("18446744073709551615", UINT64_MAX));
    cr_assert(parses_unsigned("+007", 7));
    cr_assert(parses_signed("-9223372036854775808", INT64_MIN));
    cr_assert(parses_signed("9223372036854775807", INT64_MAX));
    cr_assert_not(number_parse_signed("9223372036854775808", 19, &signed_value));
    cr_assert_not(number_parse_unsigned("-1", 2, &value));
    for (size_t i = 0; i < ARRAY_LENGTH(bad); i++) {
        cr_assert_not(number_parse_unsigned(bad[i], strlen(bad[i]), &value), "%s", bad[i]);
        cr_assert_not(number_parse_signed(bad[i], strlen(bad[i]), &signed_value), "%s", bad[i]);
    }
}

Test(number, formats_as_printf_does)
{
    uint64_t power = 1;

    for (unsigned digits = 0; digits < NUMBER_DIGITS_MAX; digits++, power *= 10) {
        for (uint64_t value = power - 2; value != power + 1000; value++) {
            char ours[NUMBER_DIGITS_MAX + 1];
            char theirs[NUMBER_DIGITS_MAX + 1];

            *number_format(ours, value) = '\0';
            snprintf(theirs, sizeof(theirs), "%llu", (unsigned long long)value);
            cr_assert_str_eq(ours, theirs);
        }
    }
}

Test(buffer, is_a_queue_that_gives_memory_back)
{
    struct buffer buffer = {0};
    struct random random = {1};
    uint32_t written = 0;
    uint32_t read = 0;

    for (unsigned step = 0; step < 400 || buffer.length > 0; step++) {
        for (uint64_t left = step < 400 ? random_below(&random, 2000) : 0; left > 0; left--) {
            buffer_append(&buffer, &written, sizeof(written));
            written++;
        }
        for (uint64_t left = random_below(&random, 1500); left > 0 && read < written; left--) {
            if (memcmp(buffer_bytes(&buffer), &read, sizeof(read)) != 0)
                cr_assert_fail("word %u is wrong", read);
            buffer_consume(&buffer, sizeof(read));
            read++;
        }
        cr_assert_leq(buffer.capacity, MAXIMUM(64 * KIB, 8 * buffer.length + 8));
    }
    cr_assert_null(buffer.memory);
}

Test(vector, every_set_of_matches_gives_its_bits)
{
    for (unsigned bits = 0; bits < 1 << VECTOR_BYTES; bits++) {
        byte_vector bytes = {0};

        for (unsigned i = 0; i < VECTOR_BYTES; i++)
            bytes[i] = bits >> i & 1 ? INT8_MIN : INT8_MAX;
        if (vector_bits(bytes == INT8_MIN) != bits)
            cr_assert_fail("wrong for %#x", bits);
    }
}
