package processes

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/v2vauth/obud/client"
	"github.com/v2vauth/obud/internal/testutil"
	"github.com/v2vauth/obud/internal/tool/pilot"
)

func TestABrowserFindsTheDeadCarAndRevokesALiar(t *testing.T) {
	t.Parallel()
	testutil.NeedTool(t, "chromium")
	aa, address := NewAuthority(t, 1, lenient), Address(t)
	aa.Configure(fmt.Sprintf("console_listen = %q\nsilent_after = \"1s\"", address))
	aad := aa.Start(0)
	aa.Add("dead").Daemon.Kill()
	const lie, complaint = "<img src=x onerror=alert(1)> ice", "<b>there is no ice</b>"
	liar, witness := aa.Add("liar"), aa.Add("witness")
	inbox := witness.Listen(client.Filter{})
	liar.Send([]byte(lie))
	testutil.OK(t, witness.App.Report(t.Context(), client.Report{ID: inbox.Next(client.MessageEvent).ID, Reason: complaint}))
	secret := strings.TrimSpace(string(aa.Run("operator", "add", "night shift", "--role=admin")))

	b := newBrowser(t)
	b.do(chromedp.Navigate("http://" + address))
	b.await(`document.activeElement.name === "secret"`)
	b.press(secret + "\r")
	b.sees(".concerns li", "silent", "dead") // the page refreshes by itself
	b.sees(".concerns li", "open report", "liar")

	b.press("/")
	b.await(`document.activeElement.id === "q"`)
	b.press("is:offline\r")
	b.sees(".pager", "1–1 of 1")
	b.press("j\r")
	b.sees("main.vehicle", "dead", "offline", "out of contact")

	b.press("gr")
	b.sees("main.reports", complaint)
	b.press("j\r")
	b.sees("main.report", lie, complaint, "Sent by liar", "proven")
	b.await(`!document.querySelector("main img, blockquote b")`)
	exchange(t, liar, witness)
	b.tabTo("Revoke the sender")
	b.press("\r\tfalse warnings\r")
	b.sees(".notice", "Revoked liar")

	before := witness.Await("the blacklist entry", func(s client.Status) bool { return s.Blacklist.Entries == 1 })
	liar.Send([]byte("more ice"))
	if after := witness.Await("the drop", func(s client.Status) bool { return s.Dropped["idnt"] > before.Dropped["idnt"] }); after.Delivered != before.Delivered {
		t.Error("the witness delivered the revoked vehicle's message")
	}
	says(t, aa.Run("audit", "liar"), "revoke", "console night shift", "false warnings")

	sheet := filepath.Join(t.TempDir(), "fleet.csv")
	testutil.OK(t, os.WriteFile(sheet, []byte("Name;Depot\r\n"+strings.Repeat("W", 64)+";"+strings.Repeat("w", 200)+"\r\n"), 0o600))
	b.do(chromedp.Navigate("http://"+address+"/add"), chromedp.SetUploadFiles(chromedp.CSS("[type=file]"), []string{sheet}))
	b.tabTo("Check the file")
	b.press("\r")
	b.sees("h1", "would add 1 vehicle")
	b.tabTo("Add 1 vehicle")
	b.press("\r")
	b.await(`document.querySelector("#secret")?.value.startsWith("name,token,expires\nWWW")`)

	b.do(chromedp.EmulateViewport(360, 740))
	for _, page := range []string{"/", "/vehicles", "/vehicle?name=" + strings.Repeat("W", 64), "/reports", "/report?id=1", "/senders", "/audit", "/add"} {
		b.do(chromedp.Navigate("http://" + address + page))
		b.await(`[document.documentElement, ...document.querySelectorAll(".card")].every(e => e.scrollWidth <= e.clientWidth)`) // it fits a phone
	}

	aa.Run("operator", "revoke", "night shift")
	b.do(chromedp.Reload())
	b.sees("h1", "Sign in")
	says(t, aa.Run("operator", "list"), "night shift", "admin")
	aad.Stop()
}

func TestTheConsoleIsOffUntilSetAndNeedsTLSOffLoopback(t *testing.T) {
	t.Parallel()
	aa := NewAuthority(t, 1)
	if log := aa.Start(0).Log(); strings.Contains(log, "console") {
		t.Errorf("with no console_listen: %s", log)
	}
	Refused(t, aa.Command("operator", "add", "x", "--role=owner"), "viewer or admin")
	Refused(t, aa.Command("operator", "revoke", "x"), "no operator")
	aa.Run("operator", "add", "x")
	Refused(t, aa.Command("operator", "add", "x"), "already")
	aa.Configure(`console_listen = "192.0.2.1:7449"`)
	Refused(t, aa.Command("run"), "needs TLS", "console_cert")
	Refused(t, aa.Command("demo", "--listen=192.0.2.1:7449"), "no TLS")
}

func TestTheConsolesDemoShowsEveryTrouble(t *testing.T) {
	t.Parallel()
	demo := Start(t, Command(t, "aad", "demo", "--json"))
	demo.Await("its address", func() bool { return strings.HasSuffix(demo.Stdout(), "\n") })
	started := Lines[struct {
		SignIn               string `json:"sign_in"`
		Console, Secret, Dir string
	}](t, []byte(demo.Stdout()))[0]

	var shown string
	var next time.Time
	if !testutil.Poll(func() bool {
		if time.Now().Before(next) {
			return false
		}
		next = time.Now().Add(time.Second)
		r := testutil.Must(http.NewRequest(http.MethodGet, started.Console+"/api/v1/", nil))
		r.Header.Set("Authorization", "Bearer "+started.Secret)
		response, err := http.DefaultClient.Do(r)
		testutil.OK(t, err)
		defer response.Body.Close()
		var page struct {
			Attention []struct {
				Reason   string
				Examples []string
			}
			Reported, Suspects []struct{ Vehicle string }
			Series             struct{ Reasons []string }
		}
		testutil.OK(t, json.NewDecoder(response.Body).Decode(&page))
		shown = fmt.Sprintf("%+v", page)
		for _, want := range []string{
			"cloned Examples:[" + pilot.Cloned, "silent Examples:[" + pilot.Dead + "]", "not_ready Examples:[" + pilot.RadioDown + "]",
			"Reported:[{Vehicle:" + pilot.Liar, "Suspects:[{Vehicle:" + pilot.Copied + "}]", "tags",
		} {
			if !strings.Contains(shown, want) {
				return false
			}
		}
		return true
	}) {
		t.Fatalf("the first page shows only %s", shown)
	}

	t.Run("its address signs in", func(t *testing.T) {
		b := newBrowser(t)
		b.do(chromedp.Navigate(started.SignIn))
		b.sees("main.overview", "need attention", pilot.Dead)
		b.await(`location.hash === ""`)
	})
	demo.Stop()
	if _, err := os.Stat(started.Dir); !os.IsNotExist(err) {
		t.Errorf("it left %s: %v", started.Dir, err)
	}
}
