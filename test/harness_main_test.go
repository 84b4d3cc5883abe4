package test

import (
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// The tests mostly wait, so many more of them can run at once than there are processors.
const defaultParallel = "24"

var buildDir string

func TestMain(m *testing.M) {
	if errno := os.Getenv(failBPFVariable); errno != "" {
		log.Fatal(execWithoutBPF(errno, os.Args[1:]))
	}
	if err := flag.Set("test.parallel", defaultParallel); err != nil { // the command line is parsed later, and wins
		log.Fatal(err)
	}
	var err error
	if buildDir, err = os.MkdirTemp("", "snoopd-test-"); err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("SNOOPD_BINARY"); path != "" {
		return filepath.Abs(path)
	}
	path := filepath.Join(buildDir, "snoopd")
	cmd := exec.Command("go", "build", "-o", path, "../cmd/snoopd")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build snoopd: %w\n%s", err, output)
	}
	return path, nil
})

// binary returns the path of snoopd, built as it is for users.
func binary(tb testing.TB) string {
	tb.Helper()
	path, err := build()
	if err != nil {
		tb.Fatal(err)
	}
	return path
}
