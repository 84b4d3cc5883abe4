.PHONY: test-chips

# Linux 6.1 cannot renew an entry, so no chip prunes there.
test-chips: SEEDS = 3
test-chips: ## Run all cases on the model of a switch chip, under Linux 6.12 (SEEDS, FIRST_SEED, RUN)
	@scripts/setup test kernels
	SNOOPD_CHIP_SEEDS='$(FIRST_SEED) $(SEEDS)' PACKAGES=./test RUN='$(or $(value RUN),Chip|SwitchID)' scripts/test-kernels 6.12
