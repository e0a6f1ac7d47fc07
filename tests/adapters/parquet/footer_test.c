/* The footer parser on its own. */
#include "sample.h"

#include "src/adapters/parquet/parquet.h"

int LLVMFuzzerTestOneInput(const uint8_t *footer, size_t bytes);

static int parse(const sample *shape, size_t most_bytes, uc_parquet_layout *layout)
{
    const sample_footer footer = sample_make_footer(shape);
    const int error = uc_parquet_parse(footer.bytes, footer.size, sample_data_end(shape), most_bytes, layout);
    free(footer.bytes);
    return error;
}

static void every_chunk_is_found_in_any_order_and_past_4_gib(rig *t)
{
    (void)t;
    for (sample_flaw order = SOUND; order <= BACKWARDS; order++) {
        const sample shape = {.groups = 20, .columns = 7, .chunk_bytes = 100 * MIB + 1, .flaw = order};
        uc_parquet_layout layout;
        OK(parse(&shape, MIB, &layout));
        CHECK(layout.column_count == 7 && layout.chunk_count == 140 && layout.placed_count == 140);
        for (size_t i = 0; i < layout.chunk_count; i++) {
            EXPECT(sample_start(&shape, i / 7, i % 7), layout.chunks[i].start);
            EXPECT(shape.chunk_bytes, layout.chunks[i].end - layout.chunks[i].start);
            EXPECT(7 * shape.chunk_bytes, layout.chunks[i].group_bytes);
            EXPECT(4 + i * shape.chunk_bytes, layout.by_start[i]->start);
        }
        uc_parquet_free(&layout);
    }
}

static void a_file_without_rows_is_sound(rig *t)
{
    (void)t;
    uc_parquet_layout layout;
    OK(parse(&(sample){.columns = 3}, MIB, &layout));
    EXPECT(0, layout.chunk_count);
    OK(parse(&(sample){.groups = 1, .columns = 3}, MIB, &layout));
    CHECK(layout.chunk_count == 3 && layout.placed_count == 0);
    uc_parquet_free(&layout);
}

static void each_flaw_is_named(rig *t)
{
    (void)t;
    static const char *const causes[] = {[OVERLAPPING] = "overlap",
                                         [OUTSIDE] = "outside",
                                         [NEGATIVE] = "outside",
                                         [RAGGED] = "differ",
                                         [DEEP] = "too deep",
                                         [ENDLESS] = "too soon",
                                         [ENCRYPTED_COLUMNS] = "encrypted"};
    uc_parquet_layout layout;
    for (sample_flaw flaw = OVERLAPPING; flaw < COUNT_OF(causes); flaw++) {
        EXPECT(flaw == ENCRYPTED_COLUMNS ? -ENOTSUP : -EBADMSG,
               parse(&(sample){3, 4, 1000, 0, flaw}, MIB, &layout));
        SAYS(causes[flaw]);
        CHECK(!layout.chunks && !layout.placed_count);
    }
    EXPECT(-EFBIG, parse(&(sample){3, 4, 1000, 0, SOUND}, 12 * 32 - 1, &layout));
    SAYS("12 column chunks");
}

/* In memory of exactly its size, so that a sanitizer sees any read past the end. */
static uint8_t *copy_of(const sample_footer *footer, size_t bytes)
{
    uint8_t *const copy = malloc(bytes);
    CHECK(copy);
    return memcpy(copy, footer->bytes, bytes);
}

static void a_footer_that_is_cut_anywhere_is_refused(rig *t)
{
    (void)t;
    const sample_footer footer = sample_make_footer(&(sample){2, 3, 1000, 10, SOUND});
    for (size_t bytes = 1; bytes < footer.size; bytes++) {
        uint8_t *const part = copy_of(&footer, bytes);
        EXPECT(-EBADMSG, uc_parquet_parse(part, bytes, MIB, MIB, &(uc_parquet_layout){0}));
        free(part);
    }
    free(footer.bytes);
}

static void random_damage_gives_an_error_or_a_sound_layout(rig *t)
{
    for (size_t groups = 1; groups <= 20; groups++) {
        const sample_footer footer =
            sample_make_footer(&(sample){groups, 4, 100000, 3, groups % 2 ? SOUND : BACKWARDS});
        for (int round = 0; round < 1000; round++) {
            uint8_t *const bytes = copy_of(&footer, footer.size);
            for (uint64_t left = 1 + rig_random(&t->random) % 3; left; left--) {
                const size_t at = rig_random(&t->random) % footer.size,
                             from = rig_random(&t->random) % footer.size;
                const size_t room = footer.size - (at > from ? at : from);
                if (round % 3)
                    bytes[at] ^= (uint8_t)(round % 3 == 1 ? (size_t)1 << from % 8 : from);
                else
                    memmove(bytes + at, bytes + from, rig_random(&t->random) % room % 40);
            }
            LLVMFuzzerTestOneInput(bytes, footer.size);
            free(bytes);
        }
        free(footer.bytes);
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(every_chunk_is_found_in_any_order_and_past_4_gib),
        ONCE(a_file_without_rows_is_sound),
        ONCE(each_flaw_is_named),
        ONCE(a_footer_that_is_cut_anywhere_is_refused),
        ONCE(random_damage_gives_an_error_or_a_sound_layout),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
