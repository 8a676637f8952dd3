package systems

import (
	"context"

	"github.com/rmp/rmp/bench/internal/member"
	"github.com/rmp/rmp/replicated"
)

// openStore has each member hold a replica, and the outside host be a client.
func openStore(ctx context.Context, spec member.Spec, _ member.Deliver) (member.Node, error) {
	if spec.IsOutside() {
		cfg, err := rmpConfig(spec)
		if err != nil {
			return member.Node{}, err
		}
		store, err := replicated.DialStore(ctx, cfg, subject)
		return storeNode(ctx, store), err
	}
	bus, err := join(ctx, spec)
	if err != nil {
		return member.Node{}, err
	}
	store, err := replicated.OpenStore(ctx, bus, subject)
	node := storeNode(ctx, store)
	node.Counters = countersOf(bus)
	return node, err
}

func storeNode(ctx context.Context, store *replicated.Store) member.Node {
	return member.Node{
		Call: func(key string, value []byte) error {
			_, err := store.Put(ctx, key, value)
			return err
		},
		Get: func(key string) ([]byte, error) {
			object, err := store.Get(ctx, key)
			return object.Value, err
		},
	}
}
