package processes

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/v2vauth/obud/internal/testutil"
)

// A browser is a headless Chromium that can reach only 127.0.0.1. The test fails if
// a page throws an error or breaks the content security policy.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], // these turn background networking off
		chromedp.ExecPath(testutil.NeedTool(t, "chromium")), chromedp.DisableGPU, chromedp.StartTimeout(testutil.Patience),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 { // the sandbox does not work for root
		options = append(options, chromedp.NoSandbox)
	}
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, cancel := chromedp.NewContext(ctx)
	t.Cleanup(stop)
	t.Cleanup(cancel)
	testutil.OK(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 900)))
	messages, listened := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(listened)
		for message, err := range messages {
			if err == nil {
				t.Errorf("the browser complains: %+v", message)
			}
		}
	}()
	t.Cleanup(func() { cancel(); <-listened })
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testutil.Patience)
	defer cancel()
	testutil.OK(b.t, chromedp.Do(ctx, steps...))
}

// await waits until the page has loaded and a JavaScript condition holds.
func (b browser) await(condition string) {
	b.t.Helper()
	if !testutil.Poll(func() bool {
		holds, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool](`document.readyState === "complete" && !!(`+condition+`)`)) // it fails between pages
		return holds
	}) {
		page, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](`location + "\n" + document.body.innerText`))
		b.t.Fatalf("gave up waiting for %s, at %s", condition, page)
	}
}

// sees waits until an element shows all of some words.
func (b browser) sees(selector string, words ...string) {
	b.t.Helper()
	var conditions []string
	for _, word := range words {
		conditions = append(conditions, fmt.Sprintf("e.innerText.includes(%q)", word))
	}
	b.await(fmt.Sprintf("[...document.querySelectorAll(%q)].some(e => %s)", selector, strings.Join(conditions, " && ")))
}

// press types into whatever has the focus.
func (b browser) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
}

// tabTo presses Tab until the focus is on an element whose text starts with some words.
func (b browser) tabTo(words string) {
	b.t.Helper()
	for range 60 {
		b.press("\t")
		if testutil.Must(chromedp.Run(b.ctx, chromedp.Evaluate[bool](fmt.Sprintf(`document.activeElement.matches("a, button, summary") && document.activeElement.innerText.startsWith(%q)`, words)))) {
			return
		}
	}
	b.t.Fatalf("the keyboard cannot reach %q", words)
}
