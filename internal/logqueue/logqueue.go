// Package logqueue keeps a log that nobody reads from stopping its writer.
package logqueue

import (
	"bytes"
	"io"
	"sync"
	"time"
)

const (
	// capacity holds some 8,000 lines. It takes memory only while they wait.
	capacity = 1 << 20
	// chunkSize is PIPE_BUF: a pipe takes that much whole or not at all, so no line is torn.
	chunkSize = 4096

	// Flush gives up on an output that takes nothing for stallLimit, or is not done after flushLimit.
	stallLimit = time.Second
	flushLimit = 5 * time.Second
	flushPoll  = time.Millisecond
)

// A Queue passes lines on in the background. Once it is full, it drops lines
// until it has drained, so that the log has one gap and not many.
type Queue struct {
	out       io.Writer
	reportGap func(lines uint64)

	mutex    sync.Mutex
	waiting  bytes.Buffer
	draining bool
	chunks   uint64 // written so far, by which Flush sees progress
	gap      uint64 // lines dropped and not yet reported
	dropped  uint64
}

// New returns a Queue that writes to out. It calls reportGap where lines are
// missing, which may write to out and block.
func New(out io.Writer, reportGap func(lines uint64)) *Queue {
	return &Queue{out: out, reportGap: reportGap}
}

// Write takes one line. It neither blocks nor fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	if q.gap > 0 || q.waiting.Len()+len(line) > capacity {
		q.gap++
		q.dropped++
	} else {
		q.waiting.Write(line)
	}
	if !q.draining {
		q.draining = true
		go q.drain()
	}
	return len(line), nil
}

// Dropped counts the lines that found no room, or that the output refused.
func (q *Queue) Dropped() uint64 {
	q.mutex.Lock()
	defer q.mutex.Unlock()
	return q.dropped
}

// Flush waits for the lines to be written, within limits.
func (q *Queue) Flush() {
	var seen uint64
	start := time.Now()
	for moved := start; time.Since(moved) < stallLimit && time.Since(start) < flushLimit; time.Sleep(flushPoll) {
		q.mutex.Lock()
		draining, chunks := q.draining, q.chunks
		q.mutex.Unlock()
		if !draining {
			return
		}
		if chunks != seen {
			seen, moved = chunks, time.Now()
		}
	}
}

func (q *Queue) drain() {
	var chunk []byte
	q.mutex.Lock()
	defer q.mutex.Unlock()
	for q.waiting.Len() > 0 || q.gap > 0 {
		if q.waiting.Len() == 0 {
			gap := q.gap
			q.gap = 0
			q.unlocked(func() { q.reportGap(gap) })
			continue
		}
		chunk = append(chunk[:0], q.waiting.Next(wholeLines(q.waiting.Bytes()))...)
		var written int
		q.unlocked(func() { written, _ = q.out.Write(chunk) })
		q.chunks++
		q.dropped += uint64(bytes.Count(chunk[written:], []byte{'\n'}))
	}
	q.waiting, q.draining = bytes.Buffer{}, false
}

func (q *Queue) unlocked(f func()) {
	q.mutex.Unlock()
	defer q.mutex.Lock()
	f()
}

// wholeLines returns the length of the next chunk, which splits only a line that is longer than any chunk.
func wholeLines(text []byte) int {
	text = text[:min(len(text), chunkSize)]
	if end := bytes.LastIndexByte(text, '\n'); end >= 0 {
		return end + 1
	}
	return len(text)
}
