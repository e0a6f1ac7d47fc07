# Exhaustive searches of the Promela models, which docs/model.md describes. The arguments are those of search.sh.
function(add_model_test name)
  add_test(NAME model.${name} COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/search.sh ${ARGN})
  set_tests_properties(model.${name} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300 LABELS once)
endfunction()

add_test(NAME model.names_every_transition COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/transitions.sh)
set_tests_properties(model.names_every_transition PROPERTIES LABELS once)

add_model_test(holds_for_any_two_calls_of_two_threads word 2 2 ANYTHING)
add_model_test(holds_for_any_call_of_three_threads word 3 1 ANYTHING)
add_model_test(holds_across_span_retirement word 2 3 "READ_OPTIMISTIC|EVICT|RETIRE")
add_model_test(holds_beside_pollers word 3 1 "READ_SHARED|UPDATE|NOWAIT")

add_model_test(finds_a_planted_lost_update word 2 1 "UPDATE|EVICT" LOST_UPDATE "(store==latest)")
add_model_test(finds_a_planted_lost_wake_up word 3 1 "READ_OPTIMISTIC|UPDATE" LOST_WAKE_UP "invalid end state")
add_model_test(finds_a_planted_returning_version word 2 3 "READ_OPTIMISTIC|EVICT|RETIRE"
  RETURNING_VERSION "==guard_version")

add_model_test(length_holds_for_any_call_of_two_threads length 2 1 ANYTHING)
add_model_test(length_holds_while_shrinking length 3 1 "READ|APPEND|SHRINK|EVICT|UNLIKE")
add_model_test(length_holds_while_growing length 3 1 "GROW|APPEND|GUARD|PIN|EVICT|UNLIKE")
add_model_test(length_holds_for_whole_page_writes length 3 1 "GROW|OVERWRITE|SHRINK|UNLIKE")
add_model_test(length_holds_after_an_outside_append length 3 1 "READ|ADOPT|GUARD|EVICT|OUTSIDE_APPEND")
add_model_test(length_holds_after_an_outside_cut length 3 1 "READ|ADOPT|EVICT|OUTSIDE_CUT")

add_model_test(finds_a_planted_size_before_copy length 2 1 "APPEND|PIN" SIZE_BEFORE_COPY "(memory[i]==truth[i])")
add_model_test(finds_a_planted_tail_by_old_size length 3 1 "GROW|GUARD|PIN" TAIL_BY_OLD_SIZE "(truth[i]==0)")
add_model_test(finds_a_planted_adoption_without_claim length 2 1 "READ|ADOPT|OUTSIDE_APPEND"
  ADOPTION_WITHOUT_CLAIM "||(memory[i]==truth[i])")
add_model_test(finds_a_planted_read_by_old_size length 2 1 "READ|SHRINK" READ_BY_OLD_SIZE "read_is_right")
add_model_test(finds_a_planted_whole_page_by_old_size length 2 1 "OVERWRITE|SHRINK"
  WHOLE_PAGE_BY_OLD_SIZE "<=size)")
