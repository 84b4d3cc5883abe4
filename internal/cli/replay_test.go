//go:build !small

package cli

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A pcap file with one IGMPv2 report of 239.1.1.1, whose IPv4 header checksum was left at zero.
const oneReport = "\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\x00\x00\x01\x00\x00\x00" +
	"\x01\x00\x00\x00\x00\x00\x00\x00\x2a\x00\x00\x00\x2a\x00\x00\x00" +
	"\x01\x00\x5e\x01\x01\x01\x02\x00\x00\x00\x00\x14\x08\x00" +
	"\x45\x00\x00\x1c\x00\x00\x00\x00\x01\x02\x00\x00\x0a\x00\x00\x14\xef\x01\x01\x01" +
	"\x16\x00\xf9\xfc\xef\x01\x01\x01"

func TestReplayReadsFilesAndStandardInput(t *testing.T) {
	file := filepath.Join(t.TempDir(), "lan.pcap")
	if err := os.WriteFile(file, []byte(oneReport), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		args                  []string
		stdin, stdout, stderr string
		status                int
	}{
		{args: []string{file}, stdout: "* joined 239.1.1.1"},
		{args: []string{"-", "--json"}, stdin: oneReport, stdout: `"group":"239.1.1.1"`},
		{args: []string{"-"}, stdin: oneReport + "cut", stdout: "* joined 239.1.1.1", stderr: "warning: standard input: the file is cut short"},
		{args: []string{"-"}, stdin: "some text", stderr: "standard input: it is not a pcap", status: exitFailure},
		{args: []string{file + ".gone"}, stderr: "lan.pcap.gone: no such file", status: exitFailure},
	} {
		var stdout, stderr strings.Builder
		status := Main(append([]string{"replay"}, c.args...), strings.NewReader(c.stdin), &stdout, &stderr)
		says := func(got, want string) bool { return strings.Contains(got, want) && (got == "") == (want == "") }
		if status != c.status || !says(stdout.String(), c.stdout) || !says(stderr.String(), c.stderr) {
			t.Errorf("replay %q: status %d, output:\n%s%s", c.args, status, &stdout, &stderr)
		}
	}
}

func TestAnInterruptEndsALiveCaptureLikeTheEndOfAFile(t *testing.T) {
	live, feed := io.Pipe()
	defer feed.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	in := untilInterrupted(ctx, live)
	defer in.Close()
	interrupt()
	if _, err := io.ReadAll(in); err != nil {
		t.Error(err)
	}
}
