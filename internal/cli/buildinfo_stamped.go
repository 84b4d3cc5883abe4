//go:build stamped

package cli

import "runtime/debug"

// buildInfo spares the parser, which is 10 kB, where the linker is given the version and the commit.
func buildInfo() (*debug.BuildInfo, bool) { return nil, false }
