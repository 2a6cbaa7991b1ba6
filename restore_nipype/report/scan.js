// The group page's links end in #fa=0.6 or the like, which gives all scans of a study one scale.
const studyTop = Number(new URLSearchParams(location.hash.slice(1)).get("fa"));
const fa = document.getElementById("fa");
if (studyTop > 0 && studyTop <= 1) {
  fa.style.setProperty("--fa-top", studyTop);
  fa.querySelector(".scale").lastChild.textContent = ` ${studyTop} (the study's scale)`;
}

const volumes = JSON.parse(document.getElementById("every-volume").textContent);
const slider = document.getElementById("volume");
function showVolume() {
  const { caption, pictures } = volumes[slider.value];
  document.getElementById("volume-caption").textContent = caption;
  document.querySelectorAll("#volumes image").forEach((image, n) => {
    image.closest("figure").style.visibility = pictures[n] ? "" : "hidden";
    if (pictures[n]) image.setAttribute("href", pictures[n]);
  });
}
slider.addEventListener("input", showVolume);
addEventListener("pageshow", showVolume); // by then, a browser has put back what it kept of the slider
