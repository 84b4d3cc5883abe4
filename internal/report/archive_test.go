package report

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"strings"
	"testing"
)

func TestTheArchiveIsOneThatOthersRead(t *testing.T) {
	r := &Report{topology: strings.Repeat("a long part\n", 20000)}
	var file bytes.Buffer
	if _, err := r.Write(&file, nil); err != nil {
		t.Fatal(err)
	}
	unzipped, err := gzip.NewReader(&file)
	if err != nil {
		t.Fatal(err)
	}
	whole, err := io.ReadAll(unzipped) // which checks the sum
	if err != nil {
		t.Fatal(err)
	}
	archive := tar.NewReader(bytes.NewReader(whole))
	for _, name := range []string{"README.txt", "topology.txt", "state.json"} {
		header, err := archive.Next()
		if err != nil || header.Name != folder+name || header.Mode != 0o600 {
			t.Fatalf("got %+v and %v, want %s", header, err, name)
		}
		if data, err := io.ReadAll(archive); err != nil || name == "topology.txt" && string(data) != r.topology {
			t.Errorf("%s has changed: %v", name, err)
		}
	}
}

func TestAFailedWriteIsReported(t *testing.T) {
	file, err := os.Create(t.TempDir() + "/report")
	if err != nil || file.Close() != nil {
		t.Fatal(err)
	}
	if _, err := new(Report).Write(file, nil); err == nil {
		t.Error("writing to a closed file succeeded")
	}
}
