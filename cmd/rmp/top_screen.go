package main

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/mattn/go-colorable"
	"github.com/mattn/go-runewidth"
	"golang.org/x/term"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l" // the alternate screen, no cursor, no wrapping
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	eraseLine   = "\x1b[2K"

	quitKeys = "qQ\x03\x04" // with Ctrl-C and Ctrl-D
	// resizePoll stands in for SIGWINCH, which Windows lacks.
	resizePoll = 100 * time.Millisecond
)

// page gives the lines for a screen of some width. They must already be printable.
type page func(width int) []string

// screen takes over the terminal, and keeps one page on it.
type screen struct {
	restore func()
	closed  chan struct{}

	mu            sync.Mutex
	page          page
	width, height int
}

// openScreen calls quit when the user asks to. The caller must close the screen.
func openScreen(quit func(), first page) (*screen, error) {
	s := &screen{restore: func() {}, closed: make(chan struct{})}
	if keyboard := int(os.Stdin.Fd()); term.IsTerminal(keyboard) {
		cooked, err := term.MakeRaw(keyboard)
		if err != nil {
			return nil, fmt.Errorf("set up the terminal: %w", err)
		}
		s.restore = func() { _ = term.Restore(keyboard, cooked) }
		go awaitQuitKey(quit)
	}
	colorable.EnableColorsStdout(nil) // Windows must be asked to obey escape sequences
	fmt.Print(enterScreen)
	if err := s.show(first); err != nil {
		s.close()
		return nil, err
	}
	go s.followSize()
	return s, nil
}

func awaitQuitKey(quit func()) {
	defer quit()
	keys := make([]byte, 64)
	for {
		if n, err := os.Stdin.Read(keys); err != nil || bytes.ContainsAny(keys[:n], quitKeys) {
			return
		}
	}
}

func (s *screen) followSize() {
	for {
		select {
		case <-s.closed:
			return
		case <-time.After(resizePoll):
		}
		s.mu.Lock()
		if width, height := terminalSize(); s.page != nil && (width != s.width || height != s.height) {
			_ = s.draw() // the next show reports a broken terminal
		}
		s.mu.Unlock()
	}
}

func (s *screen) show(p page) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.page = p
	return s.draw()
}

func (s *screen) draw() error {
	s.width, s.height = terminalSize()
	_, err := fmt.Print(cursorHome + eraseLine + strings.Join(fitPage(s.page, s.width, s.height), "\r\n"+eraseLine))
	return err
}

func (s *screen) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.page = nil
	close(s.closed)
	fmt.Print(leaveScreen)
	s.restore()
}

func terminalSize() (width, height int) {
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || width < 1 || height < 1 {
		return 80, 24
	}
	return width, height
}

// fitPage gives exactly height lines, none over width. The last says what is cut off, and how to leave.
func fitPage(p page, width, height int) []string {
	lines, fitted := p(width), make([]string, height)
	if shown := copy(fitted[:max(height-1, 1)], lines); height > 1 {
		fitted[height-1] = "q quits"
		if shown < len(lines) {
			fitted[height-1] = fmt.Sprintf("%d more lines; q quits", len(lines)-shown)
		}
	}
	for i, line := range fitted {
		fitted[i] = runewidth.Truncate(line, width, "…")
	}
	return fitted
}

// wrapWords breaks text at spaces into lines that fit width, where its words do.
func wrapWords(text string, width int) (lines []string) {
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && runewidth.StringWidth(lines[last]+word) < width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}
