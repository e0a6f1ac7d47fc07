add_test_program(tpcc_test tpcc_test.c rig.c LIBRARIES tpcc cmocka)
add_test(NAME tpcc COMMAND tpcc_test)
set_tests_properties(tpcc PROPERTIES TIMEOUT 600 COST 3)
