package undo

import (
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
)

const (
	checkpointHeader = "snoopd checkpoint 1 4\n"
	checkpointLine   = "m 0 0 5 239.1.0.1 0 3 1 0 020000000105 10.0.0.5 3 1 1 0\n"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestACheckpointIsReadOnlyIfBothFilesAreOurs(t *testing.T) {
	for _, c := range []struct{ first, next, want string }{
		{checkpointHeader + "a\nb", "none", "a\nb"},
		{checkpointHeader + "a\n", checkpointHeader + "b\n", "a\nb\n"},
		{checkpointHeader, checkpointHeader + "b\n", "b\n"},
		{"none", checkpointHeader + "b\n", ""},
		{checkpointHeader + "a\n", "snoopd check", ""},
		{"snoopd checkpoint 1 5\na\n", checkpointHeader + "b\n", ""},
		{"", "none", ""},
	} {
		dir := Dir(t.TempDir())
		for name, text := range map[string]string{"br0.checkpoint": c.first, "br0.checkpoint.next": c.next} {
			if text != "none" {
				must(t, dir.Replace(name, []byte(text)))
			}
		}
		lines, err := NewCheckpoint(dir, "br0", 4).Open()
		must(t, err)
		for range 2 {
			if got, err := io.ReadAll(lines.Rewind()); string(got) != c.want || err != nil {
				t.Errorf("%q: got %q, %v", c, got, err)
			}
		}
		lines.Close()
	}
}

func TestAnOversizedCheckpointIsRefused(t *testing.T) {
	dir := folderWith(t, "br0.checkpoint", checkpointHeader)
	must(t, os.Truncate(dir.path("br0.checkpoint"), int64(len(checkpointHeader))+maxCheckpoint+1))
	if lines, err := NewCheckpoint(dir, "br0", 4).Open(); err == nil || lines.size > 0 {
		t.Errorf("got %d bytes, %v", lines.size, err)
	}
}

func TestALongCheckpointIsNeverInMemoryAndReplacesTheOldOneAtOnce(t *testing.T) {
	const count, old = 50_000, checkpointHeader + "old\n"
	dir := folderWith(t, "br0.checkpoint", old)
	c, line := NewCheckpoint(dir, "br0", 4), []byte(checkpointLine)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	must(t, c.Begin(func(yield func([]byte) bool) {
		for i := 0; i < count && yield(line); i++ {
			if i == count-1 && contents(t, dir, "br0.checkpoint") != old {
				t.Error("a crash would find a part of the new one")
			}
		}
	}))
	lines, err := c.Open()
	must(t, err)
	defer lines.Close()
	size, err := io.Copy(io.Discard, lines.Rewind())
	must(t, err)
	if runtime.ReadMemStats(&after); int64(after.TotalAlloc-before.TotalAlloc) > size/4 {
		t.Errorf("%d bytes are allocated for %d", after.TotalAlloc-before.TotalAlloc, size)
	}
	if contents(t, dir, "br0.checkpoint") != checkpointHeader+strings.Repeat(checkpointLine, count) {
		t.Error("the file has other lines")
	}
}

// fullDisk has room for the first part of a file alone.
type fullDisk struct{ Dir }

func (fullDisk) Append(string, []byte) error { return io.ErrShortWrite }

func TestALongCheckpointThatDoesNotFitLeavesNoFile(t *testing.T) {
	dir := folderWith(t, "br0.checkpoint", checkpointHeader)
	err := NewCheckpoint(fullDisk{dir}, "br0", 4).Begin(slices.Values(slices.Repeat([][]byte{[]byte(checkpointLine)}, 4000)))
	if left, _ := os.ReadDir(string(dir)); err == nil || len(left) > 0 {
		t.Errorf("got %v, and the files %v", err, left)
	}
}
