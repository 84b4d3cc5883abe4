package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestAStateFileThatCannotBeWrittenIsReportedAndTriedAgain(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv := n.host("lan1")
	d := n.start(briskAnswers)
	n.awaitPruning()

	state := filepath.Join(d.runDir, n.Name+".state")
	n.eventually(func() error { return os.Mkdir(state+".new", 0o700) })
	router := n.querier("wan")
	tv.Join(n.flow.Group)
	n.await(n.flow, tv, router)
	n.expectMentions(n.awaitDiagnosis(d, "problem write_failing")[0], n.Name+".state")

	n.Lab.Check(os.Remove(state+".new"), "make room for the state")
	n.awaitDiagnosis(d)
	saved, err := os.ReadFile(state)
	if want := fmt.Sprintf(`{"port":%d,"vlan":0,"base":1,"router_ipv4":true}`, n.Index("wan")); !strings.Contains(string(saved), want) {
		t.Errorf("the state lacks %s: %s (%v)", want, saved, err)
	}
}
