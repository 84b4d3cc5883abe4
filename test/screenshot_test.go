//go:build screenshot

package test

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// TestScreenshots is what "make screenshots" runs. It photographs the demo, into the folder $SNOOPD_SCREENSHOTS.
func TestScreenshots(t *testing.T) {
	namespace := labtest.New(t).Namespace()
	b := newBrowser(t, namespace)
	save := func(name string) {
		namespace.Lab.Check(os.WriteFile(filepath.Join(os.Getenv("SNOOPD_SCREENSHOTS"), name+".png"), b.screenshot(), 0o644), "save %s", name)
	}
	b.open(startWeb(t, namespace, exec.Command(binary(t), "demo", "--web")).url)
	b.awaitTrue(`document.querySelectorAll(".event-leave").length >= 3`)
	b.await(element(cellOf(netip.MustParseAddr("239.10.0.2"), "lan1"))+".ariaLabel", ": joined", "Mbit/s")
	b.await(element(cellOf(netip.MustParseAddr("239.10.0.3"), "lan1"))+".ariaLabel", "no traffic") // the channel before

	b.see("#status", "Mbit/s")
	b.resize(1280, 1166, false)
	for _, scheme := range []string{"light", "dark"} {
		b.prefer(scheme)
		b.evaluate(element(cellOf(netip.MustParseAddr("232.1.1.1"), "lan2")) + ".click()")
		b.see("#reason", "only from")
		save(scheme)
	}
	b.prefer("light")
	b.resize(390, 844, true)
	height, _ := strconv.Atoi(b.evaluate("document.documentElement.scrollHeight"))
	b.resize(390, height, true)
	save("phone")
}
