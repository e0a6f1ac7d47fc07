add_program_tests(tier)
