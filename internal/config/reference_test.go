package config

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	referenceFile = "../../deploy/snoopd.toml"
	manualFile    = "../../docs/configuration.md"
)

// withDefaults uncomments the lines that have no space after their "#".
func withDefaults(reference string) string {
	return regexp.MustCompile(`(?m)^#([a-z\]]|  )`).ReplaceAllString(reference, "$1")
}

func TestTheReferenceShowsTheRealDefaults(t *testing.T) {
	reference := read(t, referenceFile)
	for _, text := range []string{reference, withDefaults(reference)} {
		b := mustParse(t, text).Bridges[0]
		same(t, Defaults(), b.Engine)
		same(t, snoop.Policy{}, b.Policy("lan1", 0))
		same(t, PortSettings{}, b.Port("lan1"))
	}
}

func TestTheOpenWrtSampleHasTheDefaults(t *testing.T) {
	same(t, Defaults(), mustParse(t, read(t, "../../deploy/openwrt/snoopd/files/snoopd.config")).Bridges[0].Engine)
}

func TestTheReferenceHasEveryKey(t *testing.T) {
	text := strings.ReplaceAll(withDefaults(read(t, referenceFile)), "\n## ", "\n")
	mustParse(t, text)
	root, err := readTOML(text)
	if err != nil {
		t.Fatal(err)
	}
	bridge := root.last("bridge")
	for kind, known := range keysByKind() {
		sections := bridge.all(kind)
		if kind == "bridge" || kind == "vlan" { // which inherits
			sections = append(sections, bridge)
		}
		for key := range known {
			if !slices.ContainsFunc(sections, func(s *section) bool { return s.option(key) != nil }) {
				t.Errorf("no %s in its %s section", key, kind)
			}
		}
	}
}

func TestTheManualHasEveryKeyAndValidExamples(t *testing.T) {
	manual := read(t, manualFile)
	for _, known := range keysByKind() {
		for key := range known {
			if !regexp.MustCompile("(?m)^\\|[^|]*`" + key + "`").MatchString(manual) {
				t.Errorf("no row for %s", key)
			}
		}
	}
	examples := regexp.MustCompile("(?s)```(?:toml|uci)\n(.*?)```").FindAllStringSubmatch(manual, -1)
	if len(examples) < 2 {
		t.Errorf("found %d examples, want one for each syntax", len(examples))
	}
	for _, example := range examples {
		mustParse(t, example[1])
	}
}
