"""Channel codes, and the rate that a receiver's LLRs allow."""
