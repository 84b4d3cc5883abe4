package config

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// tomlReader works from the syntax tree, because a decoded struct no longer
// knows the line of a value.
type tomlReader struct {
	parser   unstable.Parser
	lines    []string
	newlines []int // offsets
	latest   map[tableName]*section
}

type tableName struct {
	parent *section
	kind   string
}

func (r *tomlReader) add(parent *section, kind string, line int) *section {
	child := parent.add(kind, line)
	r.latest[tableName{parent, kind}] = child
	return child
}

// lowerBooleans lets True and FALSE read like other values in any letter case,
// though TOML has only true and false.
func lowerBooleans(lines []string) {
	for i, line := range lines {
		key, value, _ := strings.Cut(line, "=")
		value, _, _ = strings.Cut(value, "#")
		if word := fold(value); word == "true" || word == "false" {
			lines[i] = key + "= " + word
		}
	}
}

func readTOML(text string) (*section, error) {
	r := tomlReader{lines: strings.Split(text, "\n"), latest: map[tableName]*section{}}
	lowerBooleans(r.lines)
	text = strings.Join(r.lines, "\n")
	for i := range len(text) {
		if text[i] == '\n' {
			r.newlines = append(r.newlines, i)
		}
	}
	r.parser.Reset([]byte(text))
	root := &section{}
	current := root
	for r.parser.NextExpression() {
		var err error
		if node := r.parser.Expression(); node.Kind == unstable.KeyValue {
			err = r.keyValue(current, node)
		} else {
			current, err = r.header(root, node)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := r.parser.Error(); err != nil {
		return nil, r.syntaxError(err)
	}
	return root, nil
}

func (r *tomlReader) line(at unstable.Range) int {
	before, _ := slices.BinarySearch(r.newlines, int(at.Offset))
	return before + 1
}

func (r *tomlReader) path(node *unstable.Node) (keys []string, line int) {
	for it := node.Key(); it.Next(); {
		keys = append(keys, fold(string(it.Node().Data)))
		line = r.line(it.Node().Raw)
	}
	return keys, line
}

// descend follows a dotted key to the table that holds its last part.
func (r *tomlReader) descend(s *section, keys []string, line int) *section {
	for _, key := range keys[:len(keys)-1] {
		child := r.latest[tableName{s, key}]
		if child == nil {
			child = r.add(s, key, line)
		}
		s = child
	}
	return s
}

func (r *tomlReader) header(root *section, node *unstable.Node) (*section, error) {
	keys, line := r.path(node)
	parent, kind := r.descend(root, keys, line), keys[len(keys)-1]
	if earlier := r.latest[tableName{parent, kind}]; earlier != nil && node.Kind == unstable.Table && kind != "mrd" {
		return nil, errorAt(line, "", "table %s is already on line %d; one that repeats takes double brackets",
			quote(strings.Join(keys, ".")), earlier.line)
	}
	return r.add(parent, kind, line), nil
}

func (r *tomlReader) keyValue(s *section, node *unstable.Node) error {
	keys, line := r.path(node)
	s = r.descend(s, keys, line)
	o := option{key: keys[len(keys)-1], line: line}
	values := []*unstable.Node{node.Value()}
	if o.list = node.Value().Kind == unstable.Array; o.list {
		values = nil
		for it := node.Value().Children(); it.Next(); {
			values = append(values, it.Node())
		}
	}
	for _, value := range values {
		switch value.Kind {
		case unstable.Array:
			return errorAt(line, "", "%s holds a list in a list; use one pair of brackets", quote(o.key))
		case unstable.InlineTable:
			child := r.add(s, o.key, r.line(value.Raw))
			for it := value.Children(); it.Next(); {
				if err := r.keyValue(child, it.Node()); err != nil {
					return err
				}
			}
		default:
			o.items = append(o.items, item{scalarText(value), max(line, r.line(value.Raw))})
		}
	}
	if len(o.items) > 0 || len(values) == 0 {
		s.options = append(s.options, o)
	}
	return nil
}

// scalarText turns TOML's spellings of numbers into plain decimal.
func scalarText(value *unstable.Node) string {
	text := string(value.Data)
	if value.Kind != unstable.Integer && value.Kind != unstable.Float {
		return text
	}
	if n, err := strconv.ParseInt(text, 0, 64); err == nil {
		return strconv.FormatInt(n, 10)
	}
	return strings.ReplaceAll(text, "_", "")
}

func (r *tomlReader) syntaxError(err error) error {
	syntax, ok := errors.AsType[*unstable.ParserError](err)
	if !ok {
		return errorAt(0, "", "not valid TOML: %v", err)
	}
	line := len(r.lines)
	if len(syntax.Highlight) > 0 {
		line = r.line(r.parser.Range(syntax.Highlight))
	}
	message := strings.Trim(strconv.Quote(syntax.Message), `"`)
	key, value, _ := strings.Cut(r.lines[line-1], "=")
	if key = fold(key); len(homesOf(key)) == 0 {
		return errorAt(line, "", "not valid TOML: %s", message)
	}
	if !strings.ContainsAny(value, `"'`) {
		message += `; text, addresses and durations go in straight quotes, as in "20s"`
	}
	return errorAt(line, key, "not valid TOML: %s", message)
}
