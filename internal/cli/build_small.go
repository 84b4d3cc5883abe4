//go:build small

package cli

import (
	"context"
	"fmt"
)

// small says that this build is for a router's flash, and lacks demo, web, replay and the metrics server.
const small = true

const useFullBuild = "use the full build"

func lacks(command string) error {
	return fmt.Errorf("this is the small build, which lacks %s; %s", command, useFullBuild)
}

func runDemo(context.Context, *env) error { return lacks("demo") }

func runWebDemo(context.Context, *env, *webOptions) error { return lacks("demo") }

func serveWeb(context.Context, *env, *webOptions) error { return lacks("web") }

func replayFile(context.Context, *env, string, replayOptions) error { return lacks("replay") }

// serveMetrics only warns, because snooping matters more to a router than its metrics.
func (o *observers) serveMetrics(context.Context) {
	if o.address != nil {
		o.service.log.Warn("not serving metrics: this is the small build, which lacks them; " + useFullBuild)
	}
}
