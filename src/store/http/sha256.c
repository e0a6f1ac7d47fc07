/* SHA-256 (FIPS 180-4) and its HMAC (RFC 2104), for signatures. libcurl exports neither, and its own signing
 * differs from version to version. */
#include "parts.h"

enum { UC_SHA256_BLOCK_BYTES = 64 };

typedef struct uc_sha256_state {
    uint32_t words[8];
    uint64_t bytes;
    uint8_t block[UC_SHA256_BLOCK_BYTES];
} uc_sha256_state;

static uint32_t uc_rotate_right(uint32_t word, uint32_t bits)
{
    return word >> bits | word << (32 - bits);
}

static void uc_sha256_compress(uc_sha256_state *state)
{
    static const uint32_t cube_roots[64] = {
        0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
        0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
        0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
        0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
        0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
        0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
        0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
        0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2};
    uint32_t schedule[64];
    for (size_t i = 0; i < 16; i++) {
        const uint8_t *const bytes = &state->block[4 * i];
        schedule[i] = (uint32_t)bytes[0] << 24 | (uint32_t)bytes[1] << 16 | (uint32_t)bytes[2] << 8 | bytes[3];
    }
    for (size_t i = 16; i < 64; i++) {
        const uint32_t far = schedule[i - 15], near = schedule[i - 2];
        schedule[i] = schedule[i - 16] + (uc_rotate_right(far, 7) ^ uc_rotate_right(far, 18) ^ far >> 3) +
                      schedule[i - 7] + (uc_rotate_right(near, 17) ^ uc_rotate_right(near, 19) ^ near >> 10);
    }
    uint32_t *const words = state->words;
    uint32_t a = words[0], b = words[1], c = words[2], d = words[3], e = words[4], f = words[5], g = words[6],
             h = words[7];
    for (size_t i = 0; i < 64; i++) {
        const uint32_t first = h + (uc_rotate_right(e, 6) ^ uc_rotate_right(e, 11) ^ uc_rotate_right(e, 25)) +
                               ((e & f) ^ (~e & g)) + cube_roots[i] + schedule[i];
        const uint32_t second = (uc_rotate_right(a, 2) ^ uc_rotate_right(a, 13) ^ uc_rotate_right(a, 22)) +
                                ((a & b) ^ (a & c) ^ (b & c));
        h = g, g = f, f = e, e = d + first, d = c, c = b, b = a, a = first + second;
    }
    words[0] += a, words[1] += b, words[2] += c, words[3] += d;
    words[4] += e, words[5] += f, words[6] += g, words[7] += h;
}

static void uc_sha256_add(uc_sha256_state *state, const uint8_t *data, size_t bytes)
{
    while (bytes) {
        const size_t filled = state->bytes % UC_SHA256_BLOCK_BYTES;
        const size_t step = uc_min(bytes, UC_SHA256_BLOCK_BYTES - filled);
        memcpy(state->block + filled, data, step);
        state->bytes += step, data += step, bytes -= step;
        if (filled + step == UC_SHA256_BLOCK_BYTES)
            uc_sha256_compress(state);
    }
}

void uc_sha256(const struct iovec *parts, size_t count, uint8_t digest[UC_SHA256_BYTES])
{
    uc_sha256_state state = {.words = {0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c,
                                       0x1f83d9ab, 0x5be0cd19}};
    for (size_t i = 0; i < count; i++)
        uc_sha256_add(&state, parts[i].iov_base, parts[i].iov_len);
    uint8_t padding[UC_SHA256_BLOCK_BYTES + 8] = {0x80};
    const size_t padding_bytes = uc_round_up(state.bytes + 9, UC_SHA256_BLOCK_BYTES) - state.bytes;
    for (size_t i = 0; i < 8; i++)
        padding[padding_bytes - 1 - i] = (uint8_t)(state.bytes * 8 >> 8 * i);
    uc_sha256_add(&state, padding, padding_bytes);
    for (size_t i = 0; i < UC_SHA256_BYTES; i++)
        digest[i] = (uint8_t)(state.words[i / 4] >> (24 - 8 * (i % 4)));
}

void uc_hmac_sha256(const void *key, size_t key_bytes, const char *message, uint8_t digest[UC_SHA256_BYTES])
{
    uint8_t pad[UC_SHA256_BLOCK_BYTES] = {0}, inner[UC_SHA256_BYTES];
    if (key_bytes > sizeof pad)
        uc_sha256(&(struct iovec){(void *)key, key_bytes}, 1, pad);
    else
        memcpy(pad, key, key_bytes);
    for (size_t i = 0; i < sizeof pad; i++)
        pad[i] ^= 0x36;
    uc_sha256((struct iovec[]){{pad, sizeof pad}, {(void *)message, strlen(message)}}, 2, inner);
    for (size_t i = 0; i < sizeof pad; i++)
        pad[i] ^= 0x36 ^ 0x5c;
    uc_sha256((struct iovec[]){{pad, sizeof pad}, {inner, sizeof inner}}, 2, digest);
    explicit_bzero(pad, sizeof pad);
}
