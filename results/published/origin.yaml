commit: ce52d1109c8231a3599b5e32070b1bdcf9bc612e
solver: b696c541bc434afc
jobs: 87
hours_of_all_jobs: 5.11
peak_memory_gb_of_one_job: 5.1
