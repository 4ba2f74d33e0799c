"""What everything runs on: seeds, threads, kernels, arrays, statistics, limits and files."""
