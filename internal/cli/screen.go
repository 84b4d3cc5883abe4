package cli

import (
	"cmp"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	// The alternate screen, without a cursor and without wrapping.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	clearLine   = "\x1b[2K"
	clearBelow  = "\x1b[J"

	usualHeight = 24
)

// screen is a terminal that a command draws on. A failure to write to it has nowhere to be told.
type screen struct{ in, out *os.File }

// screenOf returns nil unless the output is a terminal that can move its cursor.
func screenOf(e *env) *screen {
	out, isFile := e.stdout.(*os.File)
	if !isFile || os.Getenv("TERM") == "dumb" {
		return nil
	}
	if _, err := unix.IoctlGetTermios(int(out.Fd()), unix.TCGETS); err != nil {
		return nil
	}
	in, _ := e.stdin.(*os.File)
	return &screen{in, out}
}

// open takes the terminal over and calls quit when q is typed. Its result gives the terminal back.
func (s *screen) open(quit func()) (restore func()) {
	_, _ = s.out.WriteString(enterScreen)
	before, err := unix.IoctlGetTermios(int(s.in.Fd()), unix.TCGETS)
	if err != nil {
		return func() { _, _ = s.out.WriteString(leaveScreen) }
	}
	keys := *before
	keys.Lflag &^= unix.ICANON | unix.ECHO
	keys.Cc[unix.VMIN], keys.Cc[unix.VTIME] = 1, 0
	keys.Cc[unix.VSUSP], keys.Cc[unix.VQUIT] = 0, 0 // either would leave the terminal as it is now
	_ = unix.IoctlSetTermios(int(s.in.Fd()), unix.TCSETS, &keys)
	go func() {
		defer quit()
		for key := []byte{0}; key[0] != 'q' && key[0] != 'Q'; {
			if _, err := s.in.Read(key); err != nil {
				return
			}
		}
	}()
	return func() {
		_ = unix.IoctlSetTermios(int(s.in.Fd()), unix.TCSETS, before)
		_, _ = s.out.WriteString(leaveScreen)
	}
}

func (s *screen) height() int {
	size, err := unix.IoctlGetWinsize(int(s.out.Fd()), unix.TIOCGWINSZ)
	if err != nil || size.Row == 0 {
		return usualHeight
	}
	return int(size.Row)
}

// bar returns the character of which bar graphs are made.
func (*screen) bar() string {
	locale := strings.ToUpper(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	if strings.Contains(locale, "UTF-8") || strings.Contains(locale, "UTF8") {
		return "▇"
	}
	return "#"
}

// draw replaces the screen with as many lines as fit, and a hint below them.
func (s *screen) draw(text string) {
	frame, room := []string{cursorHome}, s.height()-1
	for line := range strings.Lines(text) {
		if room--; room >= 0 {
			frame = append(frame, clearLine, line)
		}
	}
	_, _ = s.out.WriteString(strings.Join(append(frame, clearBelow, "q quits"), ""))
}
