commit: af2a01aa68644ea216e1f6824a15d6436ac15b95
jobs: 87
hours_of_all_jobs: 2.72
peak_memory_gb_of_one_job: 7.8
