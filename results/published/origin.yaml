commit: 4734a48b7d8b93a8fdc78a1d0d4a6d4ab06bf82a
solver: 8669ad29f6c9d434
jobs: 87
hours_of_all_jobs: 3.94
peak_memory_gb_of_one_job: 5.1
