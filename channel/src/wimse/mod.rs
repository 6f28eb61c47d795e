//! Workload identity on HTTP calls.
