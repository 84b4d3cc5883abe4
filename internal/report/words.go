package report

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// words replaces names, and the names and addresses within a text. Like addresses,
// it is shown them all before it is drawn.
type words struct {
	*addresses
	names   []string // in the order of their numbers
	kinds   map[string]string
	aliases map[string]string // by each spelling of a name
	longest int
}

func newWords() *words { return &words{addresses: newAddresses(), kinds: map[string]string{}} }

// name replaces a name with its kind and a number, such as port3.
func (w *words) name(kind, name string) string {
	switch {
	case w.aliases != nil:
		if alias, ok := w.aliases[name]; ok {
			return alias
		}
	case strings.Trim(name, "*") == "", name[0] == '#' && strings.Trim(name[1:], "0123456789") == "":
	case w.kinds[name] == "":
		w.names, w.kinds[name] = append(w.names, name), kind
	}
	return name
}

func (w *words) draw() {
	w.addresses.draw()
	w.aliases = map[string]string{}
	counts := map[string]int{}
	for _, name := range w.names {
		kind, alias := w.kinds[name], name
		for w.kinds[alias] != "" {
			counts[kind]++
			alias = kind + strconv.Itoa(counts[kind])
		}
		if strings.ContainsAny(name, "*?[") {
			alias += "*"
		}
		var hex strings.Builder
		for _, c := range []byte(name) {
			fmt.Fprintf(&hex, `\x%02x`, c)
		}
		// These are how JSON, a table, an error and a shell command spell an odd name.
		quoted := strconv.Quote(name)
		for _, spelling := range [...]string{
			name, string([]rune(name)), view.Text(name), quoted[1 : len(quoted)-1], strings.ReplaceAll(name, "'", `'\''`), hex.String(),
		} {
			if w.aliases[spelling] == "" {
				w.aliases[spelling], w.longest = alias, max(w.longest, len(spelling))
			}
		}
	}
}

func isWordByte(c byte) bool {
	return c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}

// splitsWord reports whether a position lies within a word.
func splitsWord(text string, at int) bool {
	return at > 0 && at < len(text) && isWordByte(text[at-1]) && isWordByte(text[at])
}

func (w *words) text(text string) string {
	var out strings.Builder
	for at := 0; at < len(text); {
		replaced, size := text[at:at+1], 1
		if !splitsWord(text, at) {
			address, addressSize := w.leadingAddress(text[at:])
			if alias, nameSize := w.leadingName(text[at:]); nameSize > addressSize {
				replaced, size = alias, nameSize
			} else if addressSize > 0 {
				replaced, size = address, addressSize
			}
		}
		out.WriteString(replaced)
		at += size
	}
	return out.String()
}

func (w *words) leadingName(text string) (alias string, size int) {
	for size = min(len(text), w.longest); size > 0; size-- {
		if !splitsWord(text, size) {
			if alias, ok := w.aliases[text[:size]]; ok {
				return alias, size
			}
		}
	}
	return "", 0
}

// leadingAddress finds the longest address or prefix, since punctuation may follow it.
func (w *words) leadingAddress(text string) (replaced string, size int) {
	const longest = len("ffff:ffff:ffff:ffff:ffff:ffff:255.255.255.255/128")
	for size < min(len(text), longest) && strings.IndexByte("0123456789abcdefABCDEF:./", text[size]) >= 0 {
		size++
	}
	for ; strings.ContainsAny(text[:size], ":."); size-- {
		if splitsWord(text, size) {
			continue
		}
		word := text[:size]
		if ip, err := netip.ParseAddr(word); err == nil {
			return w.ip(ip).String(), size
		}
		if prefix, err := netip.ParsePrefix(word); err == nil {
			return w.prefix(prefix).String(), size
		}
		if mac, err := net.ParseMAC(word); err == nil && len(mac) == len(wire.MAC{}) {
			return w.mac(wire.MAC(mac)).String(), size
		}
	}
	return "", 0
}
