package cli

import (
	"cmp"
	"os"
	"os/signal"
	"strings"
	"sync"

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
type screen struct {
	in, out *os.File
	modes   *unix.Termios // as they were; nil if the input is no terminal
	resized chan os.Signal

	mutex sync.Mutex
	// content returns the text for so many lines.
	content func(lines int) string
}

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
	return &screen{in: in, out: out, resized: make(chan os.Signal, 1)}
}

// open takes the terminal over, and calls quit when q is typed.
func (s *screen) open(quit func()) {
	_, _ = s.out.WriteString(enterScreen)
	signal.Notify(s.resized, unix.SIGWINCH)
	go func() {
		for range s.resized {
			s.draw()
		}
	}()
	modes, err := unix.IoctlGetTermios(int(s.in.Fd()), unix.TCGETS)
	if err != nil {
		return
	}
	s.modes = modes
	keys := *modes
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
}

// close gives the terminal back.
func (s *screen) close() {
	signal.Stop(s.resized)
	close(s.resized)
	s.show(nil)
	if s.modes != nil {
		_ = unix.IoctlSetTermios(int(s.in.Fd()), unix.TCSETS, s.modes)
	}
	_, _ = s.out.WriteString(leaveScreen)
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

func (s *screen) show(content func(lines int) string) {
	s.mutex.Lock()
	s.content = content
	s.mutex.Unlock()
	s.draw()
}

// draw replaces the screen with as many lines as fit, and a hint below them.
func (s *screen) draw() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.content == nil {
		return
	}
	frame, room := []string{cursorHome}, s.height()-1
	for line := range strings.Lines(s.content(room)) {
		if room--; room >= 0 {
			frame = append(frame, clearLine, line)
		}
	}
	_, _ = s.out.WriteString(strings.Join(append(frame, clearBelow, "q quits"), ""))
}
