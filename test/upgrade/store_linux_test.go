package upgrade

import (
	"strings"
	"testing"

	"github.com/rmp/rmp/test/cmdtest"
	"github.com/rmp/rmp/test/released"
	"github.com/rmp/rmp/test/ringtest"
)

func TestStoreFeaturesBesideTheFirstRelease(t *testing.T) {
	released.Need(t, errOldBinary)
	g := newGroup(t, oldBinary)
	run := func(command, args string) (string, error) {
		return g.ask(ringtest.Within(t, cmdtest.Patience), cmdtest.Binary(), command, append([]string{"--timeout=0"}, strings.Fields(args)...)...)
	}
	prints := func(want, command, args string) {
		t.Helper()
		if got, err := run(command, args); got != want || err != nil {
			t.Fatalf("rmp %s %s printed %q (%v), want %q", command, args, got, err, want)
		}
	}
	lease, err := run("kv lease grant", "1h")
	ringtest.Must(t, err)
	flip, take := "if exists on then del on else put on yes lease "+lease, "get on del on"
	prints("else 1\n", "kv txn", flip)
	prints("then 3\n", "kv txn", flip)
	prints("", "kv lease renew", lease)
	prints("1 put on yes\n3 delete on\n  was yes\n", "kv watch", "on --exact --previous --after 0 --count 2")
	_, err = run("kv lease show", lease)
	ringtest.WantError(t, err, "first release")

	for _, n := range g.nodes {
		_, err = run("kv txn", take)
		ringtest.WantError(t, err, "first release")
		g.replace(n, cmdtest.Binary())
	}
	prints("else 5\n", "kv txn", flip)
	prints("then 6\non\tyes\n", "kv txn", take)
	prints("else 7\n", "kv txn", flip)

	// The first release replays all of that from the log.
	g.crashAndGoBack()
	prints("5 put on yes\n6 delete on\n7 put on yes\n", "kv watch", "--after 3 --count 3")
}
