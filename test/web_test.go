package test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A webServer is a process that serves the page, in a private namespace.
type webServer struct {
	*lab.Process
	t      *testing.T
	url    string // as it was printed
	client *http.Client
}

var printedURL = regexp.MustCompile(`(http://\S+)\n`)

func startWeb(t *testing.T, namespace *lab.Namespace, cmd *exec.Cmd, environment ...string) *webServer {
	t.Helper()
	cmd.Env = append(append(os.Environ(), "SNOOPD_WEB_TOKEN="), environment...)
	s := &webServer{Process: namespace.Start(cmd), t: t}
	s.client = &http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
			address = strings.Replace(address, ".example:", ":", 1) // so that 127.0.0.1.example is a name that needs no resolver
			err = namespace.Do(func() error {
				conn, err = new(net.Dialer).DialContext(ctx, network, address)
				return err
			})
			return conn, err
		},
	}}
	labtest.Eventually(t, labtest.Patience, func() error {
		match := printedURL.FindStringSubmatch(s.Output())
		if match == nil {
			return errors.New("no URL was printed: " + s.Output())
		}
		s.url = match[1]
		return nil
	})
	return s
}

// get returns the status and the body, or zero and the error.
func (s *webServer) get(url string) (int, string) {
	response, err := s.client.Get(url)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

func (s *webServer) expect(url string, status int) {
	s.t.Helper()
	if got, body := s.get(url); got != status {
		s.t.Errorf("GET %s: status %d, want %d: %s", url, got, status, body)
	}
}

func (s *webServer) interrupt() {
	s.t.Helper()
	s.Signal(syscall.SIGINT)
	if status := awaitExit(s.t, s.Process); status != 0 {
		s.t.Errorf("status %d after Ctrl-C:\n%s", status, s.Output())
	}
}

func cellOf(group fmt.Stringer, port string) string {
	return fmt.Sprintf(`.cell[data-group="%v"][data-port=%q]`, group, port)
}

// The steps share one Chromium, which is dear to start.
func TestThePageInChromium(t *testing.T) {
	t.Parallel()
	const markupPort, markupHost = "<b>x<i>&lt;", "<img/src=x/onerror=alert(1)>"
	n := newNetwork(t, wire.IPv4)
	b := newBrowser(t, n.Namespace)
	tv, limited, router := n.host(markupPort), n.host("lan2"), n.querier("wan")
	other := n.Bridge.Bridge("br1")
	guest, camera := other.Host("guest"), other.Host("camera")
	other.Host("idle")
	group, hosts := n.flow.Group, filepath.Join(t.TempDir(), "hosts")
	n.Lab.Check(os.WriteFile(hosts, fmt.Appendf(nil, "%v %s\n", tv.IPv4, markupHost), 0o600), "name a host")
	d := newDaemon(t, n.Namespace, n.config("[[bridge.port]]", `name = "lan2"`, "max_groups = 1", "[[bridge]]", `name = "br1"`, `mode = "observe"`))
	s := startWeb(t, n.Namespace, d.command("web"), names.Variable+"="+hosts)
	defer func() {
		if t.Failed() {
			t.Logf("the page says:\n%s", b.evaluate("document.body.innerText"))
		}
	}()

	t.Log("before the daemon starts")
	b.open(s.url)
	b.see("#notice", "snoopd is not running", d.runDir)
	d.start()
	b.see("#link", "Live")
	b.see("#events", "watching for events")
	for i := range uint16(2) { // for doctor to find
		limited.Send(olderReport(n.flowTo(2 + i).Group))
	}

	t.Log("status, picture, matrix and events")
	listener := tv.Join(group)
	n.await(n.flow, tv, router)
	n.source.Stream(n.flow, labtest.Rate(100))
	b.see("#status", "br0", "Pruning", "wan", router.IPv4.String(), "kbit/s", "% of what flooding sends")
	b.see(`#picture [data-key="lan2"]`, "kbit/s spared")
	b.see("#picture .port.router", "wan", "router")
	b.see("#picture .stream", group.String(), "bit/s")
	b.awaitTrue(`document.querySelectorAll("#picture .hue-0 .packets").length === 2`) // to the TV and the router
	b.await(element(cellOf(group, markupPort))+".ariaLabel", ": joined, ", "bit/s")
	b.awaitTrue(`/\d/.test(` + element(cellOf(group, markupPort)) + `.innerText)`)
	b.await(element(cellOf(group, "lan2"))+".ariaLabel", "not joined, no traffic")
	b.see("#events", "join "+group.String(), markupPort, markupHost, "refuse")

	t.Log("a click gives explain's reason, and names stay text")
	b.click(cellOf(group, "lan2"))
	b.see("#reason", "lan2 does not get "+group.String(), "max_groups is reached")
	b.click(cellOf(group, markupPort))
	b.see("#reason", markupPort+" gets "+group.String(), "Joined by "+tv.IPv4.String(), markupHost)
	b.see("#picture", markupPort, markupHost)
	b.see("#matrix", markupPort, markupHost)
	b.awaitTrue(`!document.querySelector("#content :is(img, i, b:not(.listeners b))")`)
	listener.Leave()
	b.see("#reason", markupPort+" does not get")
	listener.Rejoin()

	t.Log("the keyboard")
	b.press("Escape")
	b.awaitTrue(`!` + element("#reason .reason"))
	b.fill("find", group.String())
	b.awaitTrue(`document.querySelectorAll("#matrix tbody tr").length === 1`)
	b.press("Tab", "Tab", "End", "Home", "Enter")
	b.see("#reason", "wan gets", "A router port")
	b.press("ArrowRight", "ArrowRight", "Enter")
	b.see("#reason", "lan2 does not get")
	b.fill("find", "no such thing")
	b.see("#matrix", "Nothing matches")
	b.fill("find", "onerror")
	b.see(cellOf(group, markupPort))

	t.Log("paging")
	for i := range uint16(25) {
		n.source.Send(olderReport(n.flowTo(0x100 + i).Group))
	}
	b.fill("find", "239.1.1.0/24")
	b.see("#matrix", "Groups 1–20 of 25")
	b.click(`[aria-label="Next groups"]`)
	b.see("#matrix", "Groups 21–25 of 25", "239.1.1.24")
	b.fill("find", group.String())

	t.Log("doctor")
	b.see("#findings", "lan2", "max_groups")

	t.Log("dark mode, and a phone")
	const brightness = `getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]`
	b.awaitTrue(brightness + " > 200")
	b.prefer("dark")
	b.awaitTrue(brightness + " < 50")
	b.resize(360, 740, true)
	b.awaitTrue(`innerWidth === 360 && document.documentElement.scrollWidth <= 360`)
	b.click(cellOf(group, "source"))
	b.see("#reason", "source does not get")

	t.Log("another bridge, which is only observed")
	guest.Join(group)
	camera.Stream(n.flow, labtest.Rate(100))
	b.click(`#bridges a[href*="br1"]`)
	b.see("#status", "br1", "Observing", "Would be spared", "an estimate", "kbit/s")
	b.see(`#picture [data-key="idle"]`, "kbit/s to spare")
	b.see("#status .notice", "querier")
	b.await(element(cellOf(group, "guest"))+".ariaLabel", ": joined, ", "bit/s")
	b.await(element(cellOf(group, "idle"))+".ariaLabel", "not joined, no traffic")
	b.click(cellOf(group, "idle"))
	b.see("#reason", "idle would not get")
	b.evaluate("history.back()")
	b.see("h1", "br0")

	t.Log("a hidden tab leaves the daemon alone")
	for _, hidden := range []bool{true, false} {
		b.hide(hidden)
		n.eventually(func() error {
			if n.isCounting() == hidden {
				return fmt.Errorf("counting and hidden are both %v", hidden)
			}
			return nil
		})
	}

	t.Log("a crash and a restart")
	d.kill()
	b.see("#notice", "snoopd is not running")
	d.start()
	b.see("#link", "Live")
	b.see("#events", "snoopd has stopped", "snoopd is back")
	b.await(element(cellOf(group, markupPort))+".ariaLabel", ": joined, ", "bit/s")

	t.Log("the server ends, and comes back with a token")
	s.interrupt()
	b.see("#notice", "does not answer")
	const token = "correct-horse-battery"
	startWeb(t, n.Namespace, d.command("web"), "SNOOPD_WEB_TOKEN="+token)
	b.see("form", "needs its token")
	b.fill("token", token)
	b.press("Enter")
	b.see("#link", "Live")
	b.awaitTrue(`!location.href.includes("token") && document.cookie === ""`)
}

func TestWebCountsPacketsOnlyWhileAPageIsOpen(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	tv := n.host("lan1")
	d := n.start()
	s := startWeb(t, n.Namespace, d.command("web"))
	tv.Join(n.flow.Group)
	n.awaitPruning()
	counting := func(want bool) error {
		if n.expect(n.flow, tv); n.isCounting() != want {
			return fmt.Errorf("counting is not %v", want)
		}
		return nil
	}
	n.Lab.Check(counting(false), "before the first page")
	n.eventually(func() error {
		s.expect(s.url+"api/page", http.StatusOK)
		return counting(true)
	})
	n.eventually(func() error { return counting(false) })
}

func TestWebListensOnLoopbackAndNeedsATokenElsewhere(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, wire.IPv4)
	d := newDaemon(t, n.Namespace, n.config())
	outside := fmt.Sprintf("http://%v:9794/", n.Self().IPv4)
	const byName = "http://127.0.0.1.example:9794/"

	s := startWeb(t, n.Namespace, d.command("web"))
	if s.url != "http://127.0.0.1:9794/" {
		t.Fatalf("the default is %s", s.url)
	}
	s.expect(s.url, http.StatusOK)
	s.expect(outside, 0)
	s.expect(byName, http.StatusForbidden)
	d.try("web").expectOneLine(t, "address already in use", "--listen")
	s.interrupt()

	s = startWeb(t, n.Namespace, d.command("web", "--listen", ":9794", "--allow-host", "box.example,127.0.0.1.example"))
	_, madeUp, _ := strings.Cut(s.url, "?")
	s.expect(outside, http.StatusUnauthorized)
	s.expect(outside+"api/page", http.StatusUnauthorized)
	s.expect(outside+"api/page?"+madeUp, http.StatusOK)
	s.expect(byName+"?"+madeUp, http.StatusOK)
	s.interrupt()

	const token = "from-a-file-0123456789"
	file := filepath.Join(t.TempDir(), "token")
	d.try("web", "--token-file", file).expectOneLine(t, file, "no such file")
	n.Lab.Check(os.WriteFile(file, []byte("\ufeff"+token+"\r\n"), 0o600), "write a token")
	s = startWeb(t, n.Namespace, d.command("web", "--listen", ":9794", "--token-file", file))
	s.expect(outside+"?"+madeUp, http.StatusUnauthorized)
	s.expect(outside+"?token="+token, http.StatusOK)
	if strings.Contains(s.Output(), token) {
		t.Errorf("a token that was given is printed: %s", s.Output())
	}
}

func TestTheDemoRunsBehindThePageUntilInterrupted(t *testing.T) {
	t.Parallel()
	tempDir := shortTempDir(t)
	s := startWeb(t, labtest.New(t).Namespace(), exec.Command(binary(t), "demo", "--web"), "TMPDIR="+tempDir)
	labtest.Eventually(t, labtest.Patience, func() error {
		var page struct {
			Status struct {
				Pruning bool
				Traffic struct {
					Spared float64 `json:"spared_bits_per_second"`
				}
			}
			Checkup *struct{ Error string }
		}
		_, body := s.get(s.url + "api/page")
		err := json.Unmarshal([]byte(body), &page)
		if err != nil || !page.Status.Pruning || page.Status.Traffic.Spared < 1e6 || page.Checkup == nil || page.Checkup.Error != "" ||
			!strings.Contains(body, "living-room-tv") || !strings.Contains(body, `"kind":"leave"`) {
			return errors.Join(err, errors.New("the demo's page is "+body))
		}
		return nil
	})
	daemon := childOf(t, s.PID())

	s.interrupt()
	if left, err := os.ReadDir(tempDir); err != nil || len(left) != 0 {
		t.Errorf("files are left: %v, %v", left, err)
	}
	if _, err := os.Stat(daemon); err == nil {
		t.Error("the demo's daemon is still there")
	}
}
