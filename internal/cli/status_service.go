package cli

import (
	"context"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

func (o *observers) status(ctx context.Context, args control.StatusArgs, send func(view.Status) error) error {
	return control.EachBridge(ctx, o.service, func(b *view.Bridge) error {
		if args.Bridge != "" && args.Bridge != b.Name {
			return nil
		}
		return send(view.StatusOf(b))
	})
}
