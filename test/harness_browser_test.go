package test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
)

// A browser is one tab of a headless Chromium, which runs in a private namespace and so can reach nothing else.
// It is driven over the DevTools protocol's pipes, which need no port there.
// The test fails if the page throws an exception or breaks its Content-Security-Policy.
type browser struct {
	t        *testing.T
	commands *os.File
	answers  *os.File
	reader   *bufio.Reader
	session  string
	lastID   int
}

// params are the arguments of a DevTools command.
type params map[string]any

// browserPatience allows for a cold start beside other tests.
const browserPatience = 3 * labtest.Patience

func newBrowser(t *testing.T, namespace *lab.Namespace) *browser {
	t.Helper()
	profile := shortTempDir(t)
	cmd := exec.Command(labtest.Program(t, "chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage",
		"--no-proxy-server", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // it does not start as root otherwise
	}
	theirCommands, commands, err := os.Pipe()
	namespace.Lab.Check(err, "make a pipe")
	answers, theirAnswers, err := os.Pipe()
	namespace.Lab.Check(err, "make a pipe")
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), "HOME="+profile, "TMPDIR="+profile), []*os.File{theirCommands, theirAnswers}
	process := namespace.Start(cmd)
	namespace.Lab.Check(errors.Join(theirCommands.Close(), theirAnswers.Close()), "close Chromium's ends of the pipes")
	t.Cleanup(func() {
		_ = syscall.Kill(-process.PID(), syscall.SIGKILL) // its own process group, with its helpers
		_ = errors.Join(commands.Close(), answers.Close())
	})

	b := &browser{t: t, commands: commands, answers: answers, reader: bufio.NewReader(answers)}
	target := devTools[struct{ TargetID string }](b, "Target.createTarget", params{"url": "about:blank"}).TargetID
	b.session = devTools[struct{ SessionID string }](b, "Target.attachToTarget", params{"targetId": target, "flatten": true}).SessionID
	b.do("Runtime.enable", nil)
	b.do("Log.enable", nil)
	b.do("Emulation.setFocusEmulationEnabled", params{"enabled": true})
	b.resize(1360, 900, false)
	b.prefer("light")
	return b
}

func (b *browser) try(method string, arguments params) (json.RawMessage, error) {
	b.t.Helper()
	b.lastID++
	command := params{"id": b.lastID, "method": method}
	if arguments != nil {
		command["params"] = arguments
	}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	line, err := json.Marshal(command)
	if err == nil {
		_, err = b.commands.Write(append(line, 0))
	}
	err = errors.Join(err, b.answers.SetReadDeadline(time.Now().Add(labtest.Scale(browserPatience))))
	for err == nil {
		var message struct {
			ID             int
			Method         string
			Params, Result json.RawMessage
			Error          *struct{ Message string }
		}
		if line, err = b.reader.ReadBytes(0); err == nil {
			err = json.Unmarshal(line[:len(line)-1], &message)
		}
		switch {
		case message.Method == "Runtime.exceptionThrown", message.Method == "Log.entryAdded" && bytes.Contains(message.Params, []byte(`"source":"security"`)):
			b.t.Errorf("the page has a fault: %s", message.Params)
		case message.ID == b.lastID && message.Error != nil:
			return nil, errors.New(message.Error.Message)
		case message.ID == b.lastID:
			return message.Result, nil
		}
	}
	b.t.Fatalf("Chromium, at %s: %v", method, err)
	return nil, err
}

func devTools[T any](b *browser, method string, arguments params) (result T) {
	b.t.Helper()
	raw, err := b.try(method, arguments)
	if err == nil {
		err = json.Unmarshal(raw, &result)
	}
	if err != nil {
		b.t.Fatalf("%s: %v", method, err)
	}
	return result
}

func (b *browser) do(method string, arguments params) {
	b.t.Helper()
	devTools[struct{}](b, method, arguments)
}

func (b *browser) open(url string) { b.do("Page.navigate", params{"url": url}) }

func (b *browser) resize(width, height int, phone bool) {
	b.do("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": phone})
}

// hide minimises the window, or brings it back.
func (b *browser) hide(hidden bool) {
	window := devTools[struct{ WindowID int }](b, "Browser.getWindowForTarget", nil).WindowID
	b.do("Emulation.setFocusEmulationEnabled", params{"enabled": !hidden})
	b.do("Browser.setWindowBounds", params{"windowId": window, "bounds": params{"windowState": map[bool]string{true: "minimized", false: "normal"}[hidden]}})
	b.awaitTrue("document.hidden === " + strconv.FormatBool(hidden))
}

func (b *browser) prefer(colorScheme string) {
	b.do("Emulation.setEmulatedMedia", params{"features": []params{
		{"name": "prefers-color-scheme", "value": colorScheme},
		{"name": "prefers-reduced-motion", "value": "reduce"}, // without a GPU, animation takes the processor from other tests
	}})
}

// evaluate returns the value of a JavaScript expression as text, or else what went wrong, as is usual while a page loads.
func (b *browser) evaluate(expression string) string {
	b.t.Helper()
	var answer struct {
		Result struct{ Value, Description string }
	}
	raw, err := b.try("Runtime.evaluate", params{"expression": "String(" + expression + ")"})
	if err == nil {
		err = json.Unmarshal(raw, &answer)
	}
	if err != nil {
		return err.Error()
	}
	return answer.Result.Value + answer.Result.Description
}

func element(selector string) string {
	return "document.querySelector(" + strconv.Quote(selector) + ")"
}

// await waits until the value of an expression holds all the texts.
func (b *browser) await(expression string, texts ...string) {
	b.t.Helper()
	labtest.Eventually(b.t, browserPatience, func() error {
		got := b.evaluate(expression)
		for _, text := range texts {
			if !strings.Contains(got, text) {
				return fmt.Errorf("%s lacks %q:\n%s", expression, text, got)
			}
		}
		return nil
	})
}

// awaitTrue waits until a JavaScript condition holds.
func (b *browser) awaitTrue(condition string) {
	b.t.Helper()
	b.await(`(`+condition+`) ? "it holds" : "no"`, "it holds")
}

// see waits until an element is displayed, with all the texts.
func (b *browser) see(selector string, texts ...string) {
	b.t.Helper()
	b.awaitTrue(element(selector) + ".checkVisibility()")
	b.await(element(selector)+".innerText", texts...)
}

// click uses the mouse, so the element must be one that a user can hit.
func (b *browser) click(selector string) {
	b.t.Helper()
	b.see(selector)
	var x, y float64
	middle := b.evaluate(`((e) => {
		e.scrollIntoView({block: "center", inline: "center"});
		const box = e.getBoundingClientRect();
		return (box.x + box.width / 2) + " " + (box.y + box.height / 2);
	})(` + element(selector) + `)`)
	if _, err := fmt.Sscan(middle, &x, &y); err != nil {
		b.t.Fatalf("find %s: %s", selector, middle)
	}
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		b.do("Input.dispatchMouseEvent", params{"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1})
	}
}

func (b *browser) press(keys ...string) {
	codes := map[string]int{"Tab": 9, "Enter": 13, "Escape": 27, "End": 35, "Home": 36, "ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}
	for _, key := range keys {
		text := map[string]string{"Enter": "\r"}[key]
		b.do("Input.dispatchKeyEvent", params{"type": "keyDown", "key": key, "windowsVirtualKeyCode": codes[key], "text": text})
		b.do("Input.dispatchKeyEvent", params{"type": "keyUp", "key": key, "windowsVirtualKeyCode": codes[key]})
	}
}

// fill replaces the text in a field.
func (b *browser) fill(name, text string) {
	b.t.Helper()
	b.click("input[name=" + name + "]")
	b.evaluate("document.activeElement.select()")
	b.do("Input.insertText", params{"text": text})
}

// screenshot returns the window as a PNG file.
func (b *browser) screenshot() []byte {
	return devTools[struct{ Data []byte }](b, "Page.captureScreenshot", nil).Data
}
