package memory

import (
	"os"
	"runtime"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

const (
	// gcPercent allows a quarter of the garbage that Go would. Routers are short of memory,
	// and a report that changes nothing makes no garbage, so collections stay rare.
	gcPercent = 25
	// maxProcessors is enough for the loop and what runs beside it. Each one that Go uses keeps memory of its own.
	maxProcessors = 4
)

// Economise sets the process up for little memory, unless GOGC or GOMAXPROCS says otherwise.
func Economise() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) > maxProcessors {
		runtime.GOMAXPROCS(maxProcessors)
	}
	// One huge page is as large as the idle heap. A kernel that refuses has none.
	_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0)
}
