#!/usr/bin/env bash
# Checks that each transition declared in state.h has an inline of its name in word.pml, and the reverse.
set -euo pipefail

# docs/model.md says why. uc_state_load_error only decodes a word.
not_modelled=(uc_state_unpin uc_state_mark uc_state_load_error uc_state_clear_load_error uc_state_simulate)

here=$(dirname "$0")
declared=$(sed -nE 's/^UCACHE_INTERNAL [^(]*\b(uc_state_\w+)\(.*/\1/p' "$here/../../../src/core/state.h" | sort)
covered=$({
    sed -nE 's/^inline (uc_state_\w+)\(.*/\1/p' "$here/word.pml"
    printf '%s\n' "${not_modelled[@]}"
} | sort)

if ! diff <(echo "$declared") <(echo "$covered"); then
    echo "FAILED: '<' is missing from the model; '>' is not in state.h, or is both modelled and listed" >&2
    exit 1
fi
