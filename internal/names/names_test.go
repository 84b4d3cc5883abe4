package names

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

func TestWellKnownGroupsHaveNames(t *testing.T) {
	for group, want := range map[string]string{
		"224.0.0.251": "mDNS", "ff02::fb": "mDNS", "ff05::fb": "mDNS", "ff12::fb": "",
		"239.255.255.250": "SSDP/WS-Discovery", "ff02::c": "SSDP/WS-Discovery", "ff05::c": "SSDP",
		"224.0.1.129": "PTP", "ff0e::181": "PTP", "ff02::1:3": "LLMNR", "ff05::1:3": "DHCPv6 servers",
		"239.255.0.7": "sACN universe 7", "ff18::8300:7": "sACN universe 7", "239.255.1.0": "sACN universe 256",
		"239.255.249.255": "sACN universe 63999", "239.255.250.0": "", "239.255.0.0": "", "239.255.250.214": "sACN discovery",
		"ff35:40:fda1:a2a4:a8b1:b2b4:b800:102": "Matter group 258", "ff35:40:fd00::1:102": "",
		"ff02::1:ff12:3456": "solicited node", "239.1.1.1": "", "192.0.2.1": "", "::": "", "": "",
	} {
		if got := Group(parseAddress(group)); got != want {
			t.Errorf("%s is %q, want %q", group, got, want)
		}
	}
	for _, r := range registered {
		if got := Group(netip.MustParseAddr(strings.Replace(r.group, "x", "8", 1))); got != r.name {
			t.Errorf("%s is %q, want %q", r.group, got, r.name)
		}
	}
}

func directoryOf(files ...string) *Directory { return &Directory{named: files, now: time.Now} }

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "names")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

var stations = []struct{ why, ip, mac, want string }{
	{"hosts: the first line and name", "192.0.2.10", "", "nas"},
	{"hosts: IPv6", "2001:db8::10", "02:00:00:00:00:99", "nas"},
	{"hosts: a comment", "192.0.2.9", "", ""},
	{"hosts: a blocked site", "0.0.0.0", "02:00:00:00:00:99", ""},
	{"hosts outranks a lease, in both families", "fe80::3", "02:00:00:00:00:03", "nas"},
	{"ethers: a name", "", "02:00:00:00:00:a1", "printer"},
	{"ethers: an address", "fe80::1", "02:00:00:00:00:a2", "nas"},
	{"dnsmasq", "192.0.2.21", "02:00:00:00:00:01", "tv"},
	{"dnsmasq: by MAC", "0.0.0.0", "02:00:00:00:00:01", "tv"},
	{"dnsmasq: the MAC in an address", "fe80::ff:fe00:1", "", "tv"},
	{"dnsmasq: another station's lease", "192.0.2.21", "02:00:00:00:00:99", ""},
	{"dnsmasq: no name", "192.0.2.22", "02:00:00:00:00:02", ""},
	{"dnsmasq: IPv6", "2001:db8::24", "02:00:00:00:00:99", "laptop"},
	{"dnsmasq: DUID", "fe80::4", "02:00:00:00:00:04", "laptop"},
	{"odhcpd: IPv6", "fd00::31", "", "phone"},
	{"odhcpd: DUID", "fe80::31", "02:00:00:00:00:31", "phone"},
	{"odhcpd: IPv4", "192.0.2.32", "02:00:00:00:00:32", "speaker"},
	{"odhcpd: a name that DNS would refuse", "", "02:00:00:00:00:33", "my_box"},
	{"odhcpd: no name", "192.0.2.34", "", ""},
	{"ISC: the later lease", "192.0.2.41", "", "Büro PC"},
	{"ISC: a free address", "192.0.2.42", "", ""},
	{"libvirt: a lease", "192.0.2.51", "52:54:00:00:00:51", "guest"},
	{"libvirt: a guest", "fe80::52", "52:54:00:00:00:52", "win11"},
	{"nothing", "", "", ""},
}

func TestStationsAreNamedHoweverTheFilesWereSaved(t *testing.T) {
	for name, save := range map[string]func(string) string{
		"clean":            func(s string) string { return s },
		"BOM and CRLF":     func(s string) string { return "\ufeff" + strings.ReplaceAll(s, "\n", "\r\n") },
		"CR":               func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"no final newline": strings.TrimSpace,
		"UTF-16": func(s string) string {
			var b []byte
			for _, u := range utf16.Encode([]rune("\ufeff" + s)) {
				b = append(b, byte(u), byte(u>>8))
			}
			return string(b)
		},
	} {
		d := directoryOf()
		for _, sample := range []string{"hosts", "ethers", "dnsmasq.leases", "odhcpd", "dhcpd.leases", "virbr0.status", "virbr0.macs"} {
			data, err := os.ReadFile("testdata/" + sample)
			if err != nil {
				t.Fatal(err)
			}
			d.named = append(d.named, write(t, save(string(data))))
		}
		for _, s := range stations {
			if got := d.Host(parseAddress(s.ip), s.mac); got != s.want {
				t.Errorf("%s: %s: got %q, want %q", name, s.why, got, s.want)
			}
		}
		if problems := d.Problems(); problems != nil {
			t.Errorf("%s: %v", name, problems)
		}
	}
}

func TestAHostsFileNamesGroupsThatAreNotRegistered(t *testing.T) {
	d := directoryOf("testdata/hosts")
	for group, want := range map[string]string{
		"239.1.1.1": "channel-one", "239.255.0.9": "stage-left", "239.255.0.7": "sACN universe 7", "ff02::1": "all nodes",
	} {
		if got := d.Group(parseAddress(group)); got != want {
			t.Errorf("%s is %q, want %q", group, got, want)
		}
	}
}

func TestNamedFilesComeFirst(t *testing.T) {
	t.Setenv(Variable, write(t, "192.0.2.1 variable\n192.0.2.10 variable")+"::")
	d := Local(write(t, "192.0.2.1 given"))
	d.patterns = []string{"testdata/host?"}
	for ip, want := range map[string]string{"192.0.2.1": "given", "192.0.2.10": "variable", "2001:db8::10": "nas"} {
		if got := d.Host(parseAddress(ip), ""); got != want {
			t.Errorf("%s is %q, want %q", ip, got, want)
		}
	}
}

func TestAFileIsFollowedAsItComesChangesAndGoes(t *testing.T) {
	path, now := filepath.Join(t.TempDir(), "leases"), time.Now()
	d := &Directory{patterns: []string{path}, now: func() time.Time { return now }}
	for _, want := range []string{"", "tv", "television", ""} {
		_ = os.Remove(path)
		if want != "" {
			if err := os.Rename(write(t, "192.0.2.1 "+want), path); err != nil {
				t.Fatal(err)
			}
		}
		now = now.Add(recheck)
		if got := d.Host(parseAddress("192.0.2.1"), ""); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAnOddFileCostsOnlyItsOwnNames(t *testing.T) {
	fifo, huge := filepath.Join(t.TempDir(), "fifo"), write(t, "192.0.2.10 huge\n")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(huge, 1<<30); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		fifo: "not a regular file", t.TempDir(): "not a regular file", huge: "larger than 8 MiB",
		fifo + "x": "no such file", write(t, `[{"ip-address": "192.0`): "no hosts or leases", write(t, "\xff\xfe\x00"): "no hosts or leases",
	} {
		d := directoryOf(path, "testdata/hosts")
		if got := d.Host(parseAddress("192.0.2.10"), ""); got != "nas" {
			t.Errorf("%s: got %q", want, got)
		}
		if p := d.Problems(); len(p) != 1 || !strings.Contains(p[0].Error(), want) {
			t.Errorf("got %v, want %q", p, want)
		}
	}
	damaged := write(t, "\x00\xff\n"+strings.Repeat("x", 1<<20)+"\n1 2 3 4\n192.0.2.1 after\n")
	if got := directoryOf(damaged).Host(parseAddress("192.0.2.1"), ""); got != "after" {
		t.Errorf("after damaged lines: got %q", got)
	}
}

func TestNamesStayText(t *testing.T) {
	for name, want := range map[string]string{
		`\033[2Jtv`:               "\ufffd[2Jtv",
		`a\012b\302\233c`:         "a\ufffdb\ufffdc",
		"tv\u202egpj":             "tv\ufffdgpj",
		`a\377b`:                  "a\ufffdb",
		"<b>tv</b>":               "<b>tv</b>",
		strings.Repeat("é", 1000): strings.Repeat("é", 63) + "…",
	} {
		d := directoryOf(write(t, "lease 192.0.2.1 {\n client-hostname \""+name+"\";\n}\n"))
		if got := d.Host(parseAddress("192.0.2.1"), ""); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	samples, _ := filepath.Glob("testdata/*")
	for _, sample := range samples {
		if data, err := os.ReadFile(sample); err == nil {
			f.Add(data)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		parsed := file{byIP: map[netip.Addr]entry{}, byMAC: map[macAddress]entry{}}
		parsed.parse(decode(data))
		for _, e := range parsed.byIP {
			if !utf8.ValidString(e.name) || utf8.RuneCountInString(e.name) > longestName ||
				strings.ContainsFunc(e.name, func(r rune) bool { return !unicode.IsPrint(r) }) {
				t.Errorf("unsafe name %q", e.name)
			}
		}
	})
}
