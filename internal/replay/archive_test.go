package replay

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"testing"

	bugreport "github.com/snoopd/snoopd/internal/report"
)

func archiveOf(t *testing.T, name string, capture []byte) []byte {
	t.Helper()
	var file bytes.Buffer
	archive := tar.NewWriter(&file)
	for _, name := range []string{"report/README.txt", "report/._" + name, "report/" + name} {
		data := capture
		if strings.Contains(name, "README") || strings.Contains(name, "._") {
			data = []byte("no capture")
		}
		if err := archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(data))}); err != nil {
			t.Fatal(err)
		}
		if _, err := archive.Write(data); err != nil {
			t.Fatal(err)
		}
	}
	if err := archive.Close(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestAnArchiveIsReplayedAsTheCaptureInIt(t *testing.T) {
	capture := pcap(evening()...)
	file, want := archiveOf(t, "lan.pcap", capture), printed(t, capture, Options{})
	if printed(t, file, Options{}) != want || printed(t, gzipped(file), Options{}) != want {
		t.Error("the archive gives another replay")
	}
	for want, file := range map[string][]byte{
		"without a capture": archiveOf(t, "notes", capture), "damaged archive": file[:1100], "not a pcap": archiveOf(t, "lan.pcap", file),
	} {
		if _, err := Run(bytes.NewReader(file), io.Discard, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOneBridgeOfAReportCanBePicked(t *testing.T) {
	n := ng{binary.BigEndian}
	file := n.section()
	for _, bridge := range []string{"br0", "br1"} {
		file = append(file, n.iface(linkEthernet, n.option(optionDescription, []byte(bugreport.BridgeLabel+bridge)))...)
	}
	file = append(file, n.packets(linkEthernet, microseconds, []shot{from(1, 0, join("239.1.1.1")), from(2, 0, join("239.2.2.2")).on(1)})...)
	if warnings := replayed(t, file).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "--bridge, such as br0, br1") {
		t.Errorf("got the warnings %q", warnings)
	}
	if got := printed(t, file, Options{Bridge: "br1", JSON: true}); strings.Contains(got, "239.1.1.1") || !strings.Contains(got, "239.2.2.2") || strings.Contains(got, "--bridge") {
		t.Errorf("got %s", got)
	}
}
