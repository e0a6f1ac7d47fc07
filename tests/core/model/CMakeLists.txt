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
