package wire_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestTsharkReadsBuiltFramesAsMeant(t *testing.T) {
	var (
		messages []wire.Message
		capture  bytes.Buffer
	)
	w := pcapgo.NewWriter(&capture)
	if err := w.WriteFileHeader(65535, layers.LinkTypeEthernet); err != nil {
		t.Fatal(err)
	}
	for _, m := range samples() {
		switch {
		case m.Family == wire.IPv4 && slices.Contains([]wire.Type{wire.Advertisement, wire.Solicitation, wire.Termination}, m.Type):
			continue // unknown to tshark 4.0; see TestAppendWritesTheseBytes
		case m.Type == wire.DVMRPProbe:
			m.Destination = ip("224.0.0.4")
		}
		for _, m.NoRouterAlert = range []bool{false, true} {
			frame := build(t, m)
			if err := w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame); err != nil {
				t.Fatal(err)
			}
			messages = append(messages, m)
		}
	}

	for i, d := range dissect(t, capture.Bytes(), len(messages)) {
		got, err := d.message()
		if delta := diff(messages[i], got); delta != "" || err != nil {
			t.Errorf("frame %d: error %v (-built +tshark)\n%s", i+1, err, delta)
		}
	}
}

func TestCapturesParseAsInTshark(t *testing.T) {
	folder := os.Getenv("SNOOPD_CAPTURES")
	if folder == "" {
		t.Skip("set SNOOPD_CAPTURES to a folder of Ethernet captures")
	}
	files, err := filepath.Glob(filepath.Join(folder, "*.pcap*"))
	if err != nil || len(files) == 0 {
		t.Fatalf("no captures in %s (error %v)", folder, err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			capture, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			frames, control := readFrames(t, capture), 0
			for i, d := range dissect(t, capture, len(frames)) {
				var got wire.Message
				err := got.Parse(frames[i])
				want, wantErr := d.message()
				if !errors.Is(err, wantErr) {
					t.Errorf("frame %d: error is %v, tshark says %v", i+1, err, wantErr)
				}
				if errors.Is(err, wire.ErrNotControl) {
					continue
				}
				control++
				if delta := diff(want, got); delta != "" {
					t.Errorf("frame %d (-tshark +parsed)\n%s", i+1, delta)
				}
			}
			t.Logf("%d frames, %d control messages", len(frames), control)
		})
	}
}

func readFrames(t *testing.T, capture []byte) [][]byte {
	t.Helper()
	var source gopacket.PacketDataSource
	source, err := pcapgo.NewReader(bytes.NewReader(capture))
	if err != nil {
		source, err = pcapgo.NewNgReader(bytes.NewReader(capture), pcapgo.DefaultNgReaderOptions)
	}
	var frames [][]byte
	for err == nil {
		var frame []byte
		if frame, _, err = source.ReadPacketData(); err == nil {
			frames = append(frames, frame)
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return frames
}

const tsharkFields = `eth.src eth.dst _ws.malformed
	ip.src ip.dst ip.ttl ip.dsfield.ecn ip.id ip.opt.ra ip.checksum.status
	ipv6.src ipv6.dst ipv6.hlim ipv6.tclass.ecn ipv6.flow ipv6.opt.router_alert
	igmp.type igmp.version igmp.checksum.status igmp.max_resp igmp.maddr igmp.saddr igmp.s igmp.qrv igmp.qqic
	igmp.record_type igmp.num_src
	icmpv6.type icmpv6.code icmpv6.checksum.status icmpv6.mld.maximum_response_delay icmpv6.mld.maximum_response_code
	icmpv6.mld.multicast_address icmpv6.mld.source_address icmpv6.mld.flag.s icmpv6.mld.flag.qrv icmpv6.mld.qqi
	icmpv6.mldr.mar.record_type icmpv6.mldr.mar.nb_sources icmpv6.mldr.mar.multicast_address icmpv6.mldr.mar.source_address
	icmpv6.mcast_ra.query_interval icmpv6.mcast_ra.robustness_variable
	pim.version pim.type pim.cksum.status pim.holdtime dvmrp.v3.code dvmrp.checksum.status`

// dissection is what tshark found in a frame: the values of each field, in order.
type dissection map[string][]string

func dissect(t *testing.T, capture []byte, frames int) []dissection {
	t.Helper()
	if _, err := exec.LookPath("tshark"); err != nil {
		t.Skip("tshark is not installed")
	}
	args := []string{"-n", "-r", "-", "-o", "ip.check_checksum:TRUE", "-T", "json"}
	for field := range strings.FieldsSeq(tsharkFields) {
		args = append(args, "-e", field)
	}
	var stderr bytes.Buffer
	tshark := exec.CommandContext(t.Context(), "tshark", args...)
	tshark.Stdin, tshark.Stderr = bytes.NewReader(capture), &stderr
	out, err := tshark.Output()
	if err != nil {
		t.Fatalf("tshark: %v\n%s", err, &stderr)
	}
	var packets []struct {
		Source struct {
			Layers dissection `json:"layers"`
		} `json:"_source"`
	}
	if err := json.Unmarshal(out, &packets); err != nil || len(packets) != frames {
		t.Fatalf("tshark gave %d frames of %d (error %v)", len(packets), frames, err)
	}
	all := make([]dissection, frames)
	for i, p := range packets {
		all[i] = p.Source.Layers
	}
	return all
}

func (d dissection) has(field string) bool { return len(d[field]) > 0 }

// number returns a field's first value, or zero if it has none.
func (d dissection) number(field string) int {
	return append(d.numbers(field), 0)[0]
}

func (d dissection) numbers(field string) []int {
	var all []int
	for _, s := range d[field] {
		n, err := strconv.ParseInt(strings.NewReplacer("True", "1", "False", "0").Replace(s), 0, 32)
		if err != nil {
			panic(err)
		}
		all = append(all, int(n))
	}
	return all
}

func (d dissection) time(field string, unit time.Duration) time.Duration {
	return time.Duration(d.number(field)) * unit
}

func (d dissection) addrs(field string) []netip.Addr {
	return ips(strings.Join(d[field], " "))
}

func (d dissection) group(field string) netip.Addr {
	if group := d.addrs(field)[0]; !group.IsUnspecified() {
		return group
	}
	return netip.Addr{}
}

func (d dissection) mac(field string) wire.MAC {
	mac, err := net.ParseMAC(d[field][0])
	if err != nil {
		panic(err)
	}
	return wire.MAC(mac)
}

func (d dissection) records(types, groups, counts, sources string) []wire.Record {
	var records []wire.Record
	rest := d.addrs(sources)
	for i, typ := range d.numbers(types) {
		count := d.numbers(counts)[i]
		records = append(records, wire.Record{Type: wire.RecordType(typ), Group: d.addrs(groups)[i], Sources: rest[:count]})
		rest = rest[count:]
	}
	return records
}

// message returns what Parse should, if tshark is right.
func (d dissection) message() (wire.Message, error) {
	var (
		m      wire.Message
		status string
	)
	switch {
	case d.has("igmp.type"):
		m, status = d.igmp(), "igmp.checksum.status"
	case d.has("icmpv6.type"):
		m, status = d.icmpv6(), "icmpv6.checksum.status"
	case d.number("dvmrp.v3.code") == 1:
		m.Type, status = wire.DVMRPProbe, "dvmrp.checksum.status"
	case d.number("pim.version") == 2 && d.number("pim.type") == 0:
		m, status = wire.Message{Type: wire.Hello, Holdtime: d.time("pim.holdtime", time.Second)}, "pim.cksum.status"
		if d.number("pim.holdtime") == 0xffff {
			m.Holdtime = wire.Forever
		}
	}
	if m.Type == 0 {
		return m, wire.ErrNotControl
	}

	m.SourceMAC, m.DestinationMAC = d.mac("eth.src"), d.mac("eth.dst")
	if d.has("ip.src") {
		m.Source, m.Destination = d.addrs("ip.src")[0], d.addrs("ip.dst")[0]
		m.HopLimit, m.Label, m.NoRouterAlert = uint8(d.number("ip.ttl")), uint16(d.number("ip.id")), !d.has("ip.opt.ra")
		m.ECN = uint8(d.number("ip.dsfield.ecn"))
	} else {
		m.Family, m.Source, m.Destination = wire.IPv6, d.addrs("ipv6.src")[0], d.addrs("ipv6.dst")[0]
		m.HopLimit, m.Label, m.NoRouterAlert = uint8(d.number("ipv6.hlim")), uint16(d.number("ipv6.flow")), !d.has("ipv6.opt.router_alert")
		m.ECN = uint8(d.number("ipv6.tclass.ecn"))
	}

	const good = 1
	switch {
	case d.number(status) != good, m.Family == wire.IPv4 && d.number("ip.checksum.status") != good:
		return m, wire.ErrChecksum
	case d.has("_ws.malformed"):
		return m, wire.ErrMalformed
	}
	return m, nil
}

func (d dissection) igmp() wire.Message {
	m := wire.Message{Version: wire.Version(d.number("igmp.version"))}
	switch d.number("igmp.type") {
	case 0x11:
		m.Type, m.Group, m.Sources = wire.Query, d.group("igmp.maddr"), d.addrs("igmp.saddr")
		m.MaxResponse, m.Suppress, m.Robustness = d.time("igmp.max_resp", 100*ms), d.number("igmp.s") == 1, d.number("igmp.qrv")
		m.QueryInterval = d.time("igmp.qqic", time.Second)
		if code := d.number("igmp.qqic"); code >= 128 { // tshark leaves this one encoded
			m.QueryInterval = time.Duration(code%16+16) * time.Second << (code/16 - 5)
		}
		if m.Version == wire.IGMPv1 {
			m.MaxResponse = 10 * time.Second
		}
	case 0x12, 0x16:
		m.Type, m.Group = wire.Report, d.group("igmp.maddr")
	case 0x17:
		m.Type, m.Group = wire.Leave, d.group("igmp.maddr")
	case 0x22:
		m.Type, m.Records = wire.Report, d.records("igmp.record_type", "igmp.maddr", "igmp.num_src", "igmp.saddr")
	}
	return m
}

func (d dissection) icmpv6() wire.Message {
	const mld, record = "icmpv6.mld.", "icmpv6.mldr.mar."
	switch d.number("icmpv6.type") {
	case 130:
		if d.has(mld + "maximum_response_delay") {
			return wire.Message{Type: wire.Query, Version: wire.MLDv1, Group: d.group(mld + "multicast_address"), MaxResponse: d.time(mld+"maximum_response_delay", ms)}
		}
		return wire.Message{
			Type: wire.Query, Version: wire.MLDv2, Group: d.group(mld + "multicast_address"), Sources: d.addrs(mld + "source_address"),
			MaxResponse: d.time(mld+"maximum_response_code", ms), QueryInterval: d.time(mld+"qqi", time.Second),
			Suppress: d.number(mld+"flag.s") == 1, Robustness: d.number(mld + "flag.qrv"),
		}
	case 131:
		return wire.Message{Type: wire.Report, Version: wire.MLDv1, Group: d.group(mld + "multicast_address")}
	case 132:
		return wire.Message{Type: wire.Leave, Version: wire.MLDv1, Group: d.group(mld + "multicast_address")}
	case 143:
		records := d.records(record+"record_type", record+"multicast_address", record+"nb_sources", record+"source_address")
		return wire.Message{Type: wire.Report, Version: wire.MLDv2, Records: records}
	case 151:
		return wire.Message{
			Type: wire.Advertisement, AdvertisementInterval: d.time("icmpv6.code", time.Second),
			QueryInterval: d.time("icmpv6.mcast_ra.query_interval", time.Second), Robustness: d.number("icmpv6.mcast_ra.robustness_variable"),
		}
	case 152:
		return wire.Message{Type: wire.Solicitation}
	case 153:
		return wire.Message{Type: wire.Termination}
	}
	return wire.Message{}
}
