//go:build hwsim

package test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// With this tag, the Wi-Fi tests run on mac80211_hwsim, with hostapd and wpa_supplicant. See `make test-wifi`.
func init() {
	newAir = func(n *network) air {
		return &hwsimAir{n: n, dir: shortTempDir(n.t), aps: map[string]*hostapd{}, controls: map[*lab.Host]string{}}
	}
}

const (
	hwsimNewRadio = 4 // HWSIM_CMD_NEW_RADIO
	// newRadio is the name that the kernel gives the interface of a new radio.
	newRadio = "wlan0"
	// wifiKey is given as it is, since an emulated processor takes long over a passphrase.
	wifiKey = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
)

// hwsimAir makes all its radios in the bridge's namespace, so that they hear each other and no other test's.
type hwsimAir struct {
	n        *network
	dir      string
	files    int
	aps      map[string]*hostapd
	controls map[*lab.Host]string
}

type hostapd struct {
	*lab.Process
	config string
	bssid  net.HardwareAddr
}

func (a *hwsimAir) request(family string, command uint8, attributes ...*nl.RtAttr) error {
	return a.n.Do(func() error {
		found, err := netlink.GenlFamilyGet(family)
		if err != nil {
			return err
		}
		request := nl.NewNetlinkRequest(int(found.ID), unix.NLM_F_ACK)
		request.AddRawData([]byte{command, 1, 0, 0})
		for _, attribute := range attributes {
			request.AddRawData(attribute.Serialize())
		}
		_, err = request.Execute(unix.NETLINK_GENERIC, 0)
		if errno := syscall.Errno(0); errors.As(err, &errno) && int32(errno) < 0 {
			return nil // the number of a new radio comes in place of the error
		}
		return err
	})
}

func (a *hwsimAir) addRadio() netlink.Link {
	a.n.Lab.Check(a.request("MAC80211_HWSIM", hwsimNewRadio), "create a radio")
	return a.n.Link(newRadio)
}

func (a *hwsimAir) path() string {
	a.files++
	return filepath.Join(a.dir, fmt.Sprint(a.files))
}

func (a *hwsimAir) write(lines ...string) string {
	path := a.path()
	a.n.Lab.Check(os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600), "write a configuration")
	return path
}

func (a *hwsimAir) run(in *lab.Namespace, program string, args ...string) *lab.Process {
	p := in.Start(exec.Command(labtest.Program(a.n.t, program), args...))
	a.n.t.Cleanup(func() {
		if a.n.t.Failed() {
			a.n.t.Logf("log of %s:\n%s", program, p.Output())
		}
	})
	return p
}

func (a *hwsimAir) awaitOutput(p *lab.Process, text string) {
	a.n.t.Helper()
	a.n.eventually(func() error {
		if !strings.Contains(p.Output(), text) {
			return fmt.Errorf("process %d has not said %q", p.PID(), text)
		}
		return nil
	})
}

func (a *hwsimAir) raise(ap string, isolates bool) {
	radio := a.addRadio()
	a.n.Lab.Check(a.n.Netlink.LinkSetName(radio, ap), "name the radio")
	a.n.DisableIPv6(ap)
	lines := []string{
		"interface=" + ap, "bridge=" + a.n.Name, "ssid=home", "hw_mode=g", fmt.Sprint("channel=", 1+5*len(a.aps)),
		"wpa=2", "wpa_key_mgmt=WPA-PSK", "rsn_pairwise=CCMP", "wpa_psk=" + wifiKey, "wds_sta=1",
	}
	if isolates {
		lines = append(lines, "ap_isolate=1")
	}
	a.aps[ap] = &hostapd{config: a.write(lines...), bssid: radio.Attrs().HardwareAddr}
	a.launch(a.aps[ap])
}

func (a *hwsimAir) launch(ap *hostapd) {
	ap.Process = a.run(a.n.Namespace, "hostapd", ap.config)
	a.awaitOutput(ap.Process, "AP-ENABLED")
}

func (a *hwsimAir) restart(ap string) {
	a.aps[ap].Signal(syscall.SIGTERM)
	awaitExit(a.n.t, a.aps[ap].Process)
	a.launch(a.aps[ap])
}

// addClient returns a namespace with a radio in it.
func (a *hwsimAir) addClient(fourAddresses bool) *lab.Namespace {
	space := a.n.Lab.Namespace()
	radio := nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(a.addRadio().Attrs().Index)))
	if fourAddresses {
		a.n.Lab.Check(a.request("nl80211", unix.NL80211_CMD_SET_INTERFACE, radio, nl.NewRtAttr(unix.NL80211_ATTR_4ADDR, []byte{1})), "turn 4addr on")
	}
	there := nl.NewRtAttr(unix.NL80211_ATTR_NETNS_FD, nl.Uint32Attr(uint32(space.FD())))
	a.n.Lab.Check(a.request("nl80211", unix.NL80211_CMD_SET_WIPHY_NETNS, radio, there), "move the radio")
	return space
}

// associate returns the directory of wpa_supplicant's control socket.
func (a *hwsimAir) associate(space *lab.Namespace, ap string) string {
	control := a.path()
	config := a.write(
		"ctrl_interface="+control, "p2p_disabled=1", "freq_list=2412 2437",
		"network={", `ssid="home"`, "psk="+wifiKey, "bssid="+a.aps[ap].bssid.String(), "}",
	)
	a.awaitOutput(a.run(space, "wpa_supplicant", "-i", newRadio, "-c", config), "CTRL-EVENT-CONNECTED")
	return control
}

func (a *hwsimAir) station(ap string) *lab.Host {
	var control string
	space := a.addClient(false)
	h := space.HostOnceConnected(newRadio, func() { control = a.associate(space, ap) })
	a.controls[h] = control
	return h
}

// ask sends wpa_supplicant a command, and returns an error unless the reply has a text.
func (a *hwsimAir) ask(station *lab.Host, want string, command ...string) error {
	args := append([]string{"-p", a.controls[station], "-s", a.dir, "-i", newRadio}, command...)
	if r := execute(a.n.t, station.Namespace, exec.Command(labtest.Program(a.n.t, "wpa_cli"), args...)); !strings.Contains(r.stdout, want) {
		return fmt.Errorf("wpa_cli %v: %+v", command, r)
	}
	return nil
}

func (a *hwsimAir) roam(station *lab.Host, to string) {
	bssid := a.aps[to].bssid.String()
	a.n.must(a.ask(station, "OK", "bssid", "0", bssid), a.ask(station, "OK", "roam", bssid))
	a.awaitOutput(a.aps[to].Process, "AP-STA-CONNECTED "+net.HardwareAddr(station.MAC[:]).String())
}

func (a *hwsimAir) wds(ap string) *lab.Bridge {
	space := a.addClient(true)
	space.DisableIPv6(newRadio)
	a.associate(space, ap)
	lan := space.NewHub("lan")
	lan.AddPort(newRadio)
	return lan
}
