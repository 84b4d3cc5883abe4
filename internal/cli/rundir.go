package cli

import (
	"cmp"
	"os"

	"golang.org/x/sys/unix"
)

const (
	defaultRunDir = "/run/snoopd"
	// OpenWrt keeps /var/run in memory, while a /run would be made on flash.
	openWrtRunDir  = "/var/run/snoopd"
	runDirVariable = "SNOOPD_RUN_DIR"
)

// findRunDir returns the run directory for a command without --run-dir.
func findRunDir() string {
	dir := defaultRunDir
	if !inMemory("/run") && inMemory("/var/run") {
		dir = openWrtRunDir
	}
	return cmp.Or(os.Getenv(runDirVariable), dir)
}

func inMemory(path string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
}
