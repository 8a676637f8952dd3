package main

import (
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rmp/rmp/core/memnet"
	"github.com/rmp/rmp/membership"
)

func TestEveryoneSeesTheConversation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := memnet.New(1)
		config := func(name string) membership.Config {
			return membership.Config{Group: "chat", Name: name, Network: network}
		}
		var ada, bob strings.Builder
		typed, keyboard := io.Pipe()
		adaLeft := make(chan error)
		go func() { adaLeft <- chat(t.Context(), config("ada"), typed, &ada) }()
		time.Sleep(5 * time.Second) // virtual time, in which ada founds the room

		if err := chat(t.Context(), config("bob"), strings.NewReader("hello\n\x1b[2J\n"), &bob); err != nil {
			t.Error(err)
		}
		keyboard.Close()
		if err := <-adaLeft; err != nil {
			t.Error(err)
		}
		const conversation = `"bob" says "hello"` + "\n" + `"bob" says "\x1b[2J"` + "\n" + `in the room: ["ada"]`
		for _, screen := range []string{ada.String(), bob.String()} {
			if !strings.Contains(screen, conversation) {
				t.Errorf("the screen shows:\n%s", screen)
			}
		}
	})
}
