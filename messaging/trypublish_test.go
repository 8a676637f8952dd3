package messaging_test

import (
	"testing"
	"time"

	"github.com/rmp/rmp/internal/backstage"
	"github.com/rmp/rmp/messaging"
	"github.com/rmp/rmp/test/grouptest"
)

func TestTryPublishSendsOnlyFromAnIdleBus(t *testing.T) {
	inGroup(t, grouptest.Config{}, func(f *fixture) {
		bus, sub := f.Buses[0], f.subscribe(1, "try")
		try := func(data string) bool {
			return bus.TryPublish(backstage.Key{}, messaging.Message{Subject: "try", Data: []byte(data)})
		}
		time.Sleep(time.Second)
		if try(string(make([]byte, 1<<20))) || !try("first") || try("behind the first") {
			f.Fatal("it must take only the small message that finds the bus idle")
		}
		f.must(bus.Send(f.ctx, messaging.Message{Subject: "try", Data: []byte("last")}))
		for _, want := range []string{"first", "last"} {
			if ev, err := nextMessage(f.ctx, sub); err != nil || string(ev.Data) != want {
				f.Fatalf("got %q, %v; want %q", ev.Data, err, want)
			}
		}
		if f.must(bus.Close()); try("closed") {
			f.Fatal("a closed bus took a message")
		}
	})
}
