add_test(NAME vendoring COMMAND sh ${CMAKE_CURRENT_SOURCE_DIR}/run.sh ${PROJECT_SOURCE_DIR} ${CMAKE_C_COMPILER})
set_tests_properties(vendoring PROPERTIES LABELS once)
