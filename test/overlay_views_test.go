package test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

func TestShowMDBAndThePageNameTheRemoteEndsOfAGroup(t *testing.T) {
	f, a, b, c, d := fourMachines(t)
	local, tv, phone := a.guest("tv"), b.guest("tv"), c.guest("phone")
	f.run(a)
	f.awaitPruning()
	a.join(local, 1)
	b.join(tv, 1)
	listeners := c.join(phone, 1)
	d.join(d.guest("tv"), 2)
	shows := func(want ...netip.Addr) (err error) {
		for _, family := range siteFamilies {
			got := map[string][]netip.Addr{}
			for _, row := range show[view.Membership](a.snoopd, "mdb", "--group", labtest.Group(family, 1).String()) {
				got[row.Port] = row.RemoteEnds
			}
			if len(got) != 2 || got["tv"] != nil || !slices.Equal(got[vxlanPort], want) {
				err = fmt.Errorf("the remote ends by port are %v, want %v on %s alone", got, want, vxlanPort)
			}
		}
		return err
	}
	a.eventually(func() error { return shows(b.address, c.address) })
	group, both := labtest.Group(wire.IPv4, 1), fmt.Sprint("sent to ", b.address, " ", c.address)
	a.eventually(func() error {
		if text := a.snoopd.run("show", "mdb", "--group", group.String()); !strings.Contains(strings.Join(strings.Fields(text), " "), both) {
			return fmt.Errorf("show mdb does not say %q:\n%s", both, text)
		}
		return nil
	})

	t.Run("page", func(t *testing.T) {
		page := newBrowser(t, a.Namespace)
		page.open(startWeb(t, a.Namespace, a.snoopd.command("web")).url)
		page.see("#link", "Live")
		page.fill("find", c.address.String())
		page.awaitTrue(`document.querySelectorAll("#matrix tbody tr").length === 2`) // one group in each family
		page.see(cellOf(group, vxlanPort), "×2")
		page.await(element(cellOf(group, vxlanPort))+".ariaLabel", "sent to 2 remote ends")
		page.click(cellOf(group, vxlanPort))
		page.see("#reason .remote-ends", b.address.String(), c.address.String())
		page.click(cellOf(group, "tv"))
		page.see("#reason", "tv gets")
		page.awaitTrue("!" + element("#reason .remote-ends"))
	})
	leave(listeners)
	a.eventually(func() error { return shows(b.address) })
}
