# Node.js only checks the page's JavaScript. The build embeds the files as they are.
PAGE_TOOLS := internal/web/node_modules/.package-lock.json

.PHONY: lint-js screenshots

$(PAGE_TOOLS): internal/web/package-lock.json
	@scripts/setup node
	cd internal/web && npm ci --ignore-scripts --no-audit --no-fund

lint: lint-js
lint-js: $(PAGE_TOOLS) ## Check the page's JavaScript with tsc and ESLint (part of lint)
	cd internal/web && npm run --silent lint

screenshots: build ## Photograph "snoopd demo --web" into build/screenshots and docs/web.png (uses sudo)
	@scripts/setup test screenshots
	@mkdir -p build/screenshots
	SNOOPD_BINARY='$(CURDIR)/build/snoopd' SNOOPD_SCREENSHOTS='$(CURDIR)/build/screenshots' \
		go test -tags screenshot -count=1 -exec '$(CURDIR)/scripts/as-root' -run TestScreenshots ./test
	pngquant --force --strip --nofs --output docs/web.png build/screenshots/light.png
