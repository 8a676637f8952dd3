package main

import (
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
)

// maxLabel leaves room for the bar and its figures in 80 columns.
const maxLabel = 22

// progress draws a bar for each transfer on stderr, if that is a terminal. One goroutine at a time may use it.
type progress struct {
	screen *mpb.Progress // nil without a terminal
	bars   map[uint64]*progressBar
}

type progressBar struct {
	*mpb.Bar
	began   time.Time
	start   int64
	figures atomic.Value
}

// newProgress has log write above the bars. The caller must stop it.
func newProgress(log hclog.Logger) *progress {
	p := &progress{bars: map[uint64]*progressBar{}}
	if isTerminal(os.Stderr) {
		p.screen = mpb.New(mpb.WithOutput(os.Stderr), mpb.WithAutoRefresh())
		if log, ok := log.(hclog.OutputResettable); ok {
			_ = log.ResetOutput(&hclog.LoggerOptions{Output: escapingWriter{aboveBars{p.screen, os.Stderr}}})
		}
	}
	return p
}

// aboveBars writes above the bars while there are any, and then to its file.
type aboveBars struct {
	screen *mpb.Progress
	file   *os.File
}

func (w aboveBars) Write(line []byte) (int, error) {
	if n, err := w.screen.Write(line); err == nil {
		return n, nil
	}
	return w.file.Write(line)
}

// stdout keeps lines clear of the bars, when the two share a terminal.
func (p *progress) stdout() io.Writer {
	if p.screen != nil && isTerminal(os.Stdout) {
		return aboveBars{p.screen, os.Stdout}
	}
	return os.Stdout
}

// show makes or moves a bar. A total of 0 is unknown.
func (p *progress) show(key uint64, label string, done, total int64) {
	if p.screen == nil {
		return
	}
	bar := p.bars[key]
	if bar == nil {
		bar = p.add(label, done, total)
		p.bars[key] = bar
	}
	figures := byteSize(done)
	if total > 0 {
		figures = fmt.Sprintf("%3d%% of %s", done*100/total, byteSize(total))
	}
	if took := time.Since(bar.began); done > bar.start {
		rate := float64(done-bar.start) / took.Seconds()
		figures += fmt.Sprintf("  %s/s", byteSize(int64(rate)))
		if total > done {
			figures += fmt.Sprintf("  %v left", (time.Duration(float64(total-done)/rate+1) * time.Second))
		}
	}
	bar.figures.Store(figures)
	bar.SetCurrent(done)
}

func (p *progress) add(label string, done, total int64) *progressBar {
	bar := &progressBar{began: time.Now(), start: done}
	bar.figures.Store("")
	var style mpb.BarFillerBuilder = mpb.BarStyle()
	if total == 0 {
		style = mpb.SpinnerStyle().PositionLeft()
	}
	if runes := []rune(printable(label)); len(runes) > maxLabel {
		label = "…" + string(runes[len(runes)-maxLabel+1:])
	}
	// A bar made without a total never completes by itself, so drop can always remove it.
	bar.Bar = p.screen.New(0, style,
		mpb.PrependDecorators(decor.Name(printable(label), decor.WCSyncWidthR)),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return bar.figures.Load().(string) }, decor.WC{W: 42, C: decor.DindentRight})))
	bar.SetTotal(total, false)
	return bar
}

func (p *progress) drop(key uint64) {
	if bar := p.bars[key]; bar != nil {
		bar.Abort(true)
		delete(p.bars, key)
	}
}

func (p *progress) stop() {
	for key := range p.bars {
		p.drop(key)
	}
	if p.screen != nil {
		p.screen.Wait()
	}
}

func byteSize(n int64) string {
	if n < 1<<10 {
		return fmt.Sprintf("%d B", n)
	}
	return fmt.Sprintf("% .1f", decor.SizeB1024(n))
}
