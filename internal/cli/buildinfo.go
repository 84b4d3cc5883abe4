//go:build !stamped

package cli

import "runtime/debug"

func buildInfo() (*debug.BuildInfo, bool) { return debug.ReadBuildInfo() }
