package web

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/snoopd/snoopd/internal/view"
)

const listedListeners = 20

// A reason is what explain says of one cell, with the listeners and remote ends there.
type reason struct {
	view.Answer
	Listeners      []*station   `json:"listeners"`
	MoreListeners  int          `json:"more_listeners"`
	RemoteEnds     []netip.Addr `json:"remote_ends"`
	MoreRemoteEnds int          `json:"more_remote_ends"`
}

func (s *site) explain(ctx context.Context, q *query) (*reason, error) {
	if q.bridge == "" || q.vlan == nil || !q.group.IsValid() || q.port == "" {
		return nil, badRequestError{errors.New("name a bridge, vlan, group and port")}
	}
	w := s.watch()
	overview := w.overview.read(ctx, brief)
	if err := cmp.Or(context.Cause(w.ctx), overview.err); err != nil {
		return nil, err
	}
	if overview.exists() && indexOf(overview.value, q.bridge) < 0 {
		return nil, badRequestError{notServed(q.bridge)}
	}
	members := w.tables.of(q.bridge).read(ctx, brief)
	// The answer must be no older than anything that the page shows.
	asked := question{q.bridge, *q.vlan, q.group, overview.at}
	if members.at.After(overview.at) {
		asked.asOf = members.at
	}
	answers := w.answers.of(asked).read(ctx, clientTimeout/2)
	if !answers.exists() {
		return nil, cmp.Or(answers.err, errors.New("snoopd is busy; try again"))
	}
	i := slices.IndexFunc(answers.value, func(a view.Answer) bool { return a.Port == q.port })
	if i < 0 {
		return nil, badRequestError{fmt.Errorf("%s has no port named %q", q.bridge, q.port)}
	}
	r := &reason{Answer: answers.value[i], Listeners: []*station{}, RemoteEnds: []netip.Addr{}}
	if members.exists() {
		if m := members.value.members[cellKey{groupKey{asked.vlan, q.group}, q.port}]; m != nil {
			r.Listeners, _ = pageOf(slices.SortedFunc(slices.Values(m.listeners), compareStations), 0, listedListeners)
			r.Listeners, r.MoreListeners = append([]*station{}, r.Listeners...), len(m.listeners)-len(r.Listeners)
			r.RemoteEnds = append(r.RemoteEnds, m.remoteEnds[:min(len(m.remoteEnds), listedListeners)]...)
			r.MoreRemoteEnds = len(m.remoteEnds) - len(r.RemoteEnds)
		}
	}
	return r, nil
}
