package messaging_test

import (
	"testing"
	"testing/synctest"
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

func TestAfterEventRunsOnceUnlessStopped(t *testing.T) {
	inGroup(t, grouptest.Config{}, func(f *fixture) {
		sub, ran := f.subscribe(0, "a"), make(chan struct{}, 10)
		arm := func() func() bool { return sub.AfterEvent(backstage.Key{}, func() { ran <- struct{}{} }) }
		send := func() {
			f.must(f.Buses[0].Send(f.ctx, messaging.Message{Subject: "a"}))
			synctest.Wait()
		}
		read := func() {
			_, err := nextMessage(f.ctx, sub)
			f.must(err)
		}
		if send(); arm() != nil {
			f.Fatal("it was armed with an event waiting")
		}
		read()
		stopped := arm()()
		if send(); !stopped || len(ran) != 0 {
			f.Fatal("it ran after stop")
		}
		read()
		stop := arm()
		send()
		if send(); len(ran) != 1 || stop() {
			f.Fatalf("it ran %d times for two events, or stop denied that", len(ran))
		}
		read()
		read()
		arm()
		f.must(sub.Close())
		if synctest.Wait(); len(ran) != 2 {
			f.Fatal("it did not run at the end")
		}
	})
}
