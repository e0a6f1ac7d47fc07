add_library(kv_rig STATIC rig.c)
target_link_libraries(kv_rig PUBLIC kvtree cmocka)

add_program_tests(kv LIBRARIES kv_rig PROPERTIES TIMEOUT 600)
target_sources(kv_text_test PRIVATE ${PROJECT_SOURCE_DIR}/examples/kv/row.c)
target_link_libraries(kv_text_test PRIVATE program_support)

add_script_tests(kv command_test.sh $<TARGET_FILE:ucache-kv> PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300)
